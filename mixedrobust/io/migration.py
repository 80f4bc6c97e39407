"""Fits that were saved in an older format, translated one version at a time into the newest."""

from typing import Any

from mixedrobust.io.state import Saved, get_number, require
from mixedrobust.laws.response.choosing import error_classes


def migrated(document: Any) -> Saved:
    """The document in the newest format. The one that is given may be changed."""
    for step in (_from_version_1, _from_version_2, _from_version_3)[document["version"] - 1 :]:
        document = step(document)
    return document


def _from_version_1(document: Any) -> Saved:
    """It had one law for all factors, a bare df for the errors, and a note for a likelihood without a
    maximum. Every non-normal family had Wald's tests.
    """
    family, estimate = document["model"]["family"], document["estimate"]
    parameters = estimate["parameters"]
    family["effects"] = [family.pop("random")] * len(parameters["effects"])
    parameters["errors"] = {"df": parameters.pop("error_df")}
    laws = zip(
        [*family["effects"], family["errors"]], [*parameters["effects"], parameters["errors"]], strict=True
    )
    for law, numbers in laws:
        normal = law["name"].endswith("normal")
        require(
            not normal or get_number(numbers, "df", finite=False) == float("inf"),
            "df does not suit the family",
        )
    estimate["collapsed"] = any(str(note).startswith("sigma fell to zero") for note in estimate["notes"])
    gaussian = all(law["name"] == "normal" for law in (*family["effects"], family["errors"]))
    return {
        **document,
        "version": 2,
        "inference": {"method": "auto" if gaussian else "wald", "cluster": None},
    }


def _from_version_2(document: Any) -> Saved:
    """Its only law of the response was that of additive errors, and its keys said so."""
    model, parameters = document["model"], document["estimate"]["parameters"]
    model["family"]["response"] = {**model["family"].pop("errors"), "link": "identity"}
    parameters["response"], parameters["log_dispersion"] = (
        parameters.pop("errors"),
        parameters.pop("log_sigma"),
    )
    spec = model["design"]["spec"]
    spec["dispersion_matrix"] = spec.pop("log_sigma")
    if model["sample"] is not None:  # its offset had been taken from the response
        model["sample"]["response"] = model["sample"].pop("y")
    return {**document, "version": 3}


def _from_version_3(document: Any) -> Saved:
    """It had no extra zeros, and every response was a column of numbers."""
    model = document["model"]
    additive = model["family"]["response"]["name"] in {law.name for law in error_classes().values()}
    model["design"]["spec"]["reading"] = "measurement" if additive else "number"
    document["estimate"]["parameters"]["zeros"] = []
    return {**document, "version": 4}

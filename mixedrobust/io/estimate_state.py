"""An Estimate as JSON, in the data's own units. This layout is permanent: only add to it."""

from typing import Any

from mixedrobust.engines.estimate import Candidate, Estimate, Parameters
from mixedrobust.families.distributions import Continuous, Discrete, Distribution
from mixedrobust.io.fields import Saved, get_number, get_numbers, get_value, put_numbers, require
from mixedrobust.model import Model

_CONTINUOUS, _DISCRETE = ("location", "skew", "root", "df"), ("points", "weights")
_PARAMETERS = ("beta", "dispersion", "log_sigma", "correlation", "error_df")
_COUNTS = ("size", "masses", "n_params")


def estimate_to_state(estimate: Estimate, model: Model) -> dict[str, Any]:
    law = _DISCRETE if model.family.discrete else _CONTINUOUS
    effects = [_put(distribution, law) for distribution in estimate.parameters.effects]
    return {
        "parameters": {**_put(estimate.parameters, _PARAMETERS), "effects": effects},
        **_put(estimate, ("loglik", "history")),
        "converged": bool(estimate.converged),
        "n_params": int(estimate.n_params),
        "singular": bool(estimate.singular),
        "notes": list(estimate.notes),
        "candidates": [
            {name: int(getattr(candidate, name)) for name in _COUNTS} | _put(candidate, ("loglik",))
            for candidate in estimate.candidates
        ],
    }


def estimate_from_state(saved: Saved, model: Model) -> Estimate:
    notes = get_value(saved, "notes", list)
    require(all(isinstance(note, str) for note in notes), "a note is not text")
    return Estimate(
        parameters=_get_parameters(saved["parameters"], model),
        loglik=get_number(saved, "loglik"),
        history=get_numbers(saved, "history", (len(saved["history"]),), finite=False),
        converged=get_value(saved, "converged", bool),
        n_params=get_value(saved, "n_params", int),
        singular=get_value(saved, "singular", bool),
        notes=tuple(notes),
        candidates=tuple(map(_get_candidate, get_value(saved, "candidates", list))),
    )


def _put(owner: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: put_numbers(getattr(owner, name)) for name in names}


def _get_candidate(saved: Saved) -> Candidate:
    size, masses, n_params = (get_value(saved, name, int) for name in _COUNTS)
    return Candidate(size, masses, n_params, get_number(saved, "loglik", finite=False))


def _get_parameters(saved: Saved, model: Model) -> Parameters:
    n_correlation = 0 if model.correlation is None else model.correlation._arguments().get("order", 1)
    require(len(saved["effects"]) == len(model.spec.groupings), "the effects do not match the factors")
    return Parameters(
        beta=get_numbers(saved, "beta", (len(model.design.x_names),)),
        effects=tuple(
            _get_distribution(law, len(grouping.columns), model)
            for law, grouping in zip(saved["effects"], model.spec.groupings, strict=True)
        ),
        dispersion=get_numbers(saved, "dispersion", (len(model.design.d_names),)),
        log_sigma=get_number(saved, "log_sigma"),
        correlation=get_numbers(saved, "correlation", (n_correlation,)),
        error_df=_get_df(saved, "error_df", model.family.error_df),
    )


def _get_distribution(saved: Saved, q: int, model: Model) -> Distribution:
    if model.family.discrete:
        weights = get_numbers(saved, "weights", (len(saved["weights"]),))
        require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-8, "the weights are not probabilities")
        return Discrete(points=get_numbers(saved, "points", (len(weights), q)), weights=weights)
    skew = get_numbers(saved, "skew", (q,))
    require(model.family.skewed or not skew.any(), "a symmetric law is skewed")
    return Continuous(
        location=get_numbers(saved, "location", (q,)),
        skew=skew,
        root=get_numbers(saved, "root", (q, q)),
        df=_get_df(saved, "df", model.family.random_df),
    )


def _get_df(saved: Saved, name: str, fixed: float | None) -> float:
    df = get_number(saved, name, finite=False)
    # The engines work with 1/df, so a fixed df comes back rounded.
    require(df > 0 and (fixed is None or abs(1 / df - 1 / fixed) < 1e-6), f"{name} does not suit the family")
    return df

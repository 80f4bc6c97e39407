"""What a fit says of itself: the urgent first, each thing once, and the true cause."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import mixedrobust as mr
from mixedrobust.inference.fit import advice
from mixedrobust.notes import Note, Urgency, paragraphs


def visits(seed, groups=40, rows=5, sd=1.5):
    """Normal intercepts for g. The crossed factor h has no effect."""
    rng = np.random.default_rng(seed)
    g, t = np.repeat(np.arange(groups), rows), np.tile(np.arange(rows), groups)
    y = 0.4 * t + sd * rng.normal(size=groups)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "h": (g + t) % 6, "y": y})


def printed_notes(fit):
    return [part for part in fit.summary().parts if isinstance(part, str)]


def test_urgent_notes_come_first_and_routine_ones_share_a_paragraph():
    key, fault = Note("Key.", Urgency.ROUTINE), Note("Act.", Urgency.ACTION)
    notes = [key, Note("Mind."), Note("Usual.", Urgency.ROUTINE), fault, key]
    assert paragraphs(notes) == ["Act.", "Mind.", "Key. Usual."]
    assert paragraphs([]) == []


@pytest.fixture(scope="module")
def idle():
    return mr.fit("Yield ~ 1 + (1|Batch)", mr.datasets.load("dyestuff2"), random="t", errors="t")


def test_summary_leads_with_what_needs_action(idle):
    first, *middle, last = printed_notes(idle)
    assert first.startswith("The fit is singular: (Intercept | Batch) has no variance.")
    assert len(middle) == 2
    assert "No heavy tails in the random effects or the errors" in last and "Blended standard errors" in last
    assert [type(note) for note in idle.notes] == [str, str] and idle.notes[0] == first


def test_urgencies_are_saved_and_older_files_do_without(idle, tmp_path):
    idle.save(tmp_path / "new")
    assert printed_notes(mr.load(tmp_path / "new")) == printed_notes(idle)
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        document = json.loads(new.read("fit.json"))
        assert document["estimate"].pop("urgencies") == ["routine"]
        for name in new.namelist():
            old.writestr(name, json.dumps(document) if name == "fit.json" else new.read(name))
    assert mr.load(tmp_path / "old").notes == idle.notes


@pytest.mark.parametrize(
    ("terms", "fault"),
    [
        ("(1|g) + (1|h)", "singular: (Intercept | h) has no variance."),
        ("(t||g)", "singular: (t | g) has no variance."),
    ],
)
def test_singular_names_the_term_without_variance(terms, fault):
    data = visits(0)
    # Every group has the same slope, and the same errors at each level of h.
    data["y"] = 0.4 * data.t + data.g % 7 + np.array([1, -2, 0, 2, -1])[data.t]
    data["h"] = data.g // 7 % 2
    assert fault in mr.fit(f"y ~ t + {terms}", data[data.g < 28]).notes[0]


def test_singular_names_a_perfect_correlation():
    data = visits(0)
    data["y"] = (data.g % 7) * (1 + data.t) + np.array([1, -2, 0, 2, -1])[data.t]
    assert "(Intercept + t | g) has a correlation of ±1" in mr.fit("y ~ t + (t|g)", data).notes[0]


@pytest.mark.parametrize(("groups", "words"), [(20, "common with few groups"), (600, "With 600 groups")])
def test_a_limit_of_skewness_is_called_common_only_with_few_groups(groups, words):
    data = visits(1, groups, sd=0)
    data["y"] += np.random.default_rng(0).exponential(2, groups)[data.g] ** 2
    (note,) = mr.fit("y ~ t + (1|g)", data, random="skew-normal").notes
    assert words in note and ("few groups" in note) == (groups == 20)


def test_advice_names_only_what_the_model_has():
    fit = mr.fit("y ~ t + (1|g)", visits(0))._fit
    assert "fixed df" not in advice(fit)


@pytest.mark.parametrize(
    ("laws", "cause"),
    [({"errors": "t"}, "^Per-group and joint errors"), ({"random": "t"}, "^Non-normal effects")],
)
def test_a_refusal_names_its_cause(laws, cause):
    with pytest.raises(mr.ModelError, match=cause):
        mr.fit("y ~ t + (1|h) + (1|h:g)", visits(0).eval("h = g % 6"), correlation=mr.AR(1, "t"), **laws)


def test_a_ranking_gives_each_reason_once():
    selection = mr.select("y ~ t", visits(0), correlation=mr.AR(1, "t", group="g"))
    assert str(selection).count("Not fitted") == 2 and "and 17 more" in str(selection)
    assert selection.table["note"].str.contains("need random effects").sum() == 21


@pytest.mark.parametrize(("seed", "noise"), [(3, 1), (1, 1e-6)])
def test_exchangeable_errors_raise_no_warning_of_numpys(seed, noise):
    data, rng = visits(0, 15), np.random.default_rng(seed)
    data["y"] = rng.normal(size=15)[data.g] + noise * rng.normal(size=75)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        warnings.simplefilter("ignore", mr.ConvergenceWarning)
        fit = mr.fit("y ~ t", data, correlation=mr.DampedExponential("t", group="g"))
    assert np.isfinite(fit.loglik)

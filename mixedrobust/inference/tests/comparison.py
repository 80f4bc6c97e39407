"""Information criteria and likelihood-ratio tests for several fits to the same responses."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arguments import check_choice, one_or_more
from mixedrobust.arrays import Floats
from mixedrobust.display.frames import with_notes
from mixedrobust.display.numbers import above_zero
from mixedrobust.errors import ModelError
from mixedrobust.formula import TransformError
from mixedrobust.inference.diagnostics.approximation import doubt_about_lead
from mixedrobust.inference.fit import Fit, advice, fit_model
from mixedrobust.inference.tests.nesting import (
    DifferentResponsesError,
    Nesting,
    matching_rows,
    nesting,
    rows_that_agree,
)
from mixedrobust.inference.tolerances import MISSED_MAXIMUM, SAME_STATISTIC
from mixedrobust.inference.transformed import original_of, transform_of
from mixedrobust.inference.uncertainty.bootstrap import simulated_p_value, simulated_ratios
from mixedrobust.inference.uncertainty.replicates import check_replicates

_COUNTS = ("observations", "groups")
_SIMULATE = "bootstrap=1000 simulates it."


class _RatioTest(NamedTuple):
    """A likelihood-ratio test, and what to say about it. It is NaN where there is no test."""

    lrt: float = np.nan
    df: float = np.nan
    p_value: float = np.nan
    note: str = ""


def criteria(
    fits: Sequence[Fit], names: Sequence[str], bic: str = "observations", gains: Floats | float = 0.0
) -> pd.DataFrame:
    """Each log-likelihood is raised by its entry in `gains`."""
    count = None
    if bic == "groups":
        counts = {
            grouping.n_levels
            for fit in fits
            for grouping in fit.model.outline.all_groupings[: len(fit.model.outline.groupings) or 1]
        }
        if len(counts) != 1:
            raise ModelError('bic="groups" needs one grouping factor that all the fits share.')
        count = counts.pop()
    rows = [
        (
            fit.estimate.n_params,
            *([np.nan] * 3 if fit.estimate.collapsed else [fit.estimate.loglik, fit.aic, fit.bic(count)]),
        )
        for fit in fits
    ]
    table = pd.DataFrame(rows, pd.Index(names, name="model"), ["n_params", "loglik", "aic", "bic"])
    table[["loglik", "aic", "bic"]] += np.outer(np.broadcast_to(gains, len(fits)), [1, -2, -2])
    return table.assign(
        delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min()
    )


def by_ml(fit: Fit) -> Fit:
    """The fit itself, or its refit by maximum likelihood if it used REML."""
    family = fit.model.family
    return fit_model(fit.model.with_family(replace(family, reml=False))) if family.reml else fit


def compare(
    fits: Sequence[Fit],
    names: Iterable[str] | None,
    bic: str,
    bootstrap: int | None,
    seed: int,
    n_jobs: int | None,
) -> pd.DataFrame:
    check_choice("bic", bic, _COUNTS)
    if bootstrap is not None:
        check_replicates(bootstrap)
    mismatches = [_mismatch(*pair) for pair in pairwise(fits)]
    transformed = any(mismatches)
    gains = _log_jacobians(fits, mismatches) if transformed else 0.0
    labels = _default_names(fits, transformed) if names is None else one_or_more("names", names)
    if not (all(map(pd.api.types.is_scalar, labels)) and len(labels) == len(set(labels)) == len(fits)):
        raise ModelError(f"names must give a different name to each of the {len(fits)} fits; got {labels}.")
    notes = (
        ["REML fits were refitted by maximum likelihood."] if any(f.model.family.reml for f in fits) else []
    )
    if transformed:
        notes.append(
            f"All criteria are on the scale of {transform_of(fits[0]).column}: the log-likelihood of a "
            "transform has gained its log Jacobian. There is no test between different transforms."
        )
    fits = [by_ml(fit) for fit in fits]
    notes += [
        f"{name} did not converge, so its criteria are unreliable and it is in no test. {advice(fit)}"
        for name, fit in zip(labels, fits, strict=True)
        if not fit.estimate.converged
    ]
    table = criteria(fits, labels, bic, gains)
    tests = [_RatioTest()] * len(fits)
    for row, pair in enumerate(pairwise(fits), 1):
        if not mismatches[row - 1] and all(fit.estimate.converged for fit in pair):
            tests[row] = _test(pair, labels[row - 1], bootstrap, seed, n_jobs)
    notes += [f"{label}: {test.note}" for label, test in zip(labels, tests, strict=True) if test.note]
    table[["lrt", "df", "p_value"]] = np.array([(test.lrt, test.df, test.p_value) for test in tests], float)
    return with_notes(table, [*notes, *_doubts(fits, table)])


def _mismatch(first: Fit, second: Fit) -> DifferentResponsesError | None:
    """How the fits' left sides differ, if they do. Any other reason not to compare them is raised."""
    try:
        matching_rows(first, second)
    except DifferentResponsesError as mismatch:
        if first.model.family.response.support.discrete:
            raise
        return mismatch
    return None


def _log_jacobians(fits: Sequence[Fit], mismatches: Sequence[DifferentResponsesError | None]) -> Floats:
    """Those of the fits' transforms; an error unless all are of the same measurements."""
    shared = [name for name in fits[0].model.spec.columns if all(name in f.model.spec.columns for f in fits)]
    try:
        originals = [original_of(fit, shared) for fit in fits]
    except TransformError as cause:
        raise ModelError(f"{next(filter(None, mismatches))} {cause}") from None
    for (first, second), (one, other), mismatch in zip(
        pairwise(fits), pairwise(originals), mismatches, strict=True
    ):
        if one.bounds is None or other.bounds is None:
            same = one.fingerprint == other.fingerprint
        else:
            designs = first.model.design, second.model.design
            same = rows_that_agree(*designs, one.bounds, other.bounds) is not None
        if not same:
            # The same left side may come from two columns, as log(y) does from y and from a stored log.
            raise mismatch or next(filter(None, mismatches))
    return np.array([original.log_jacobian for original in originals])


def _doubts(fits: Sequence[Fit], table: pd.DataFrame) -> list[str]:
    """Notes on where an approximate likelihood's error could change a ranking, or all of a statistic."""
    notes = []
    for criterion in ("aic", "bic"):
        values = table[criterion].to_numpy()
        best, *others = np.argsort(values, kind="stable")
        for other in others:
            lead = values[other] - values[best]
            if (error := doubt_about_lead(lead / 2, fits[best], fits[other])) is not None:
                notes.append(
                    f"{table.index[best]} leads {table.index[other]} by {lead:.2f} {criterion.upper()} "
                    f"points, which is within the error of the approximate likelihood ({2 * error:.2f})."
                )
    for name, statistic, pair in zip(table.index[1:], table["lrt"].iloc[1:], pairwise(fits), strict=True):
        if np.isfinite(statistic) and (error := doubt_about_lead(statistic / 2, *pair)) is not None:
            notes.append(f"{name}: lrt is within the error of the approximate likelihood ({2 * error:.2f}).")
    return notes


def _test(
    pair: tuple[Fit, Fit], above: str, bootstrap: int | None, seed: int, n_jobs: int | None
) -> _RatioTest:
    """The test between two fits, of which the first is named `above`."""
    small, large = sorted(pair, key=lambda fit: fit.estimate.n_params)
    df = large.estimate.n_params - small.estimate.n_params
    relation = nesting(small, large) if df else None
    if relation is None:
        return _RatioTest(note=f"no test against {above}, since neither extends the other.")
    statistic = 2 * (large.estimate.loglik - small.estimate.loglik)
    if statistic < -MISSED_MAXIMUM and doubt_about_lead(statistic / 2, small, large) is None:
        return _RatioTest(note="the larger model missed its maximum. Refit it with more starts.")
    statistic = max(statistic, 0.0)
    if bootstrap is None:
        p_value, note = _asymptotic(statistic, df, relation)
    else:
        rows = matching_rows(small, large)
        ratios = simulated_ratios(small, large.model, bootstrap, seed, n_jobs, rows=rows)
        p_value, note = simulated_p_value(statistic, ratios), f"p is from {len(ratios)} simulated samples."
    return _RatioTest(statistic, df, above_zero(p_value), note)


def _default_names(fits: Sequence[Fit], with_response: bool) -> list[str]:
    names = [f"{fit.model.spec.response}, " * with_response + fit.model.family.name for fit in fits]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


def _asymptotic(statistic: float, df: int, relation: Nesting) -> tuple[float, str]:
    """The p-value in large samples, and a note on it."""
    if relation.adds_masses:
        return (
            np.nan,
            f"no chi-squared law holds for the number of masses, so there is no p-value; {_SIMULATE}",
        )
    if relation.unidentified:
        return (
            np.nan,
            f"no chi-squared law holds for {relation.unidentified}, so there is no p-value; {_SIMULATE}",
        )
    p_value = float(special.chdtrc(df, statistic))
    if relation.boundaries:
        # Exact for one parameter on a boundary (Stram and Lee, 1994), and an upper bound for more.
        fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic < SAME_STATISTIC)
        p_value = (p_value + fewer) / 2
    if relation.adds_skew:
        conservative = (
            ", and conservative for the parameters on a boundary" if relation.boundaries > 1 else ""
        )
        return p_value, f"p is only approximate for skewness{conservative}; {_SIMULATE}"
    if relation.boundaries > 1:
        return p_value, f"p is conservative, since several parameters are tested on a boundary; {_SIMULATE}"
    if relation.boundaries:
        return (
            p_value,
            f"p allows for a null value on the boundary (an even mixture of {df - 1} and {df} df).",
        )
    return p_value, ""

"""Information criteria and likelihood-ratio tests for several fits to the same responses."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.display.frames import with_notes
from mixedrobust.errors import ModelError
from mixedrobust.families.registry import unknown_choice
from mixedrobust.inference.bootstrap import simulated_p_value, simulated_ratios
from mixedrobust.inference.fit import Fit, fit_model
from mixedrobust.inference.nesting import Nesting, matching_rows, nesting

_COUNTS = ("observations", "groups")
_SIMULATE = "bootstrap=1000 simulates it."


def criteria(fits: Sequence[Fit], names: Sequence[str], bic: str = "observations") -> pd.DataFrame:
    if bic not in _COUNTS:
        raise unknown_choice("bic", bic, _COUNTS)
    count = None
    if bic == "groups":
        counts = {grouping.n_levels for fit in fits for grouping in fit.model.sample.groupings}
        if len(counts) > 1:
            raise ModelError('bic="groups" needs one grouping factor that all the fits share.')
        count = counts.pop()
    rows = [(fit.estimate.n_params, fit.estimate.loglik, fit.aic, fit.bic(count)) for fit in fits]
    table = pd.DataFrame(rows, pd.Index(names, name="model"), ["n_params", "loglik", "aic", "bic"])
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
    labels = _default_names(fits) if names is None else [names] if isinstance(names, str) else list(names)
    if len(labels) != len(fits) or len(set(labels)) != len(fits):
        raise ModelError(f"names must give a different name to each of the {len(fits)} fits; got {labels}.")
    for other in fits[1:]:
        matching_rows(fits[0], other)
    notes = (
        ["REML fits were refitted by maximum likelihood."] if any(f.model.family.reml for f in fits) else []
    )
    fits = [by_ml(fit) for fit in fits]
    notes += [
        f"{name} did not converge." for name, f in zip(labels, fits, strict=True) if not f.estimate.converged
    ]
    table = criteria(fits, labels, bic)
    tests = np.full((len(fits), 3), np.nan)
    for row in range(1, len(fits)):
        small, large = sorted(fits[row - 1 : row + 1], key=lambda fit: fit.estimate.n_params)
        df = large.estimate.n_params - small.estimate.n_params
        relation = nesting(small, large) if df else None
        if relation is None:
            notes.append(f"{labels[row]} has no test against {labels[row - 1]}: neither extends the other.")
            continue
        statistic = 2 * (large.estimate.loglik - small.estimate.loglik)
        if statistic < -1e-3:
            notes.append(f"{labels[row]}: the larger model missed its maximum. Refit it with more starts.")
            continue
        statistic = max(statistic, 0.0)
        if bootstrap is None:
            p_value, note = _asymptotic(statistic, df, relation)
        else:
            ratios = simulated_ratios(
                small, large.model, bootstrap, seed, n_jobs, rows=matching_rows(small, large)
            )
            p_value, note = (
                simulated_p_value(statistic, ratios),
                f"p is from {len(ratios)} simulated samples.",
            )
        tests[row] = statistic, df, p_value
        notes += [f"{labels[row]}: {note}"] if note else []
    table[["lrt", "df", "p_value"]] = tests
    return with_notes(table, notes)


def _default_names(fits: Sequence[Fit]) -> list[str]:
    families = Counter(fit.model.family.name for fit in fits)
    return [
        name if families[name := fit.model.family.name] == 1 else f"{name} ({number})"
        for number, fit in enumerate(fits, 1)
    ]


def _asymptotic(statistic: float, df: int, relation: Nesting) -> tuple[float, str]:
    if relation.adds_masses:
        return (
            np.nan,
            f"no chi-squared law holds for the number of masses, so there is no p-value; {_SIMULATE}",
        )
    p_value = float(special.chdtrc(df, statistic))
    if relation.boundaries:
        # Exact for one parameter on a boundary (Stram and Lee, 1994), and an upper bound for more.
        fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic < 1e-6)
        p_value = (p_value + fewer) / 2
    if relation.adds_skew:
        conservative = ", and conservative for the parameters on a boundary" * (relation.boundaries > 1)
        return p_value, f"p is only approximate for skewness{conservative}; {_SIMULATE}"
    if relation.boundaries > 1:
        return p_value, f"p is conservative, since several parameters are tested on a boundary; {_SIMULATE}"
    if relation.boundaries:
        return (
            p_value,
            f"p allows for a null value on the boundary (an even mixture of {df - 1} and {df} df).",
        )
    return p_value, ""

"""The summary of a fitted mixture."""

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.display.numbers import format_column, format_number, format_p
from mixedrobust.display.summary import Facts, Summary, Table
from mixedrobust.mixture.estimators import METHODS
from mixedrobust.mixture.frames import Labels
from mixedrobust.mixture.sample import Measurements, MixtureFit

_COLUMNS = {"estimate": "Estimate", "std_error": "Std. error", "conf_low": "2.5%", "conf_high": "97.5%"}
_SPARE_EQUATIONS = 4  # a triple's seven, less three parameters
_AMPLE_GROUPS = 100


def summarize(
    formula: str, method: str, labels: Labels, sample: Measurements, fit: MixtureFit, tidy: pd.DataFrame
) -> Summary:
    """Facts about the data and the fit, the estimates, the components, and what to beware of."""
    estimates = tidy[list(_COLUMNS)].apply(format_column).rename(columns=_COLUMNS)
    parts: list[Facts | Table] = [
        Facts([("Formula", formula), *_data_facts(labels, sample), *_fit_facts(fit)]),
        Table("Estimates (weight is the share of component 1)", estimates),
        Table("Components", _components(fit)),
    ]
    return Summary(f"Two-component mixture by {METHODS[method]}", [*parts, *_notes(sample, fit)])


def _data_facts(labels: Labels, sample: Measurements) -> list[tuple[str, object]]:
    fewest, most = sample.sizes.min(), sample.sizes.max()
    each = most if fewest == most else f"{fewest} to {most}"
    return [(f"Groups ({labels.factor})", len(labels.groups)), ("Group size", each)]


def _fit_facts(fit: MixtureFit) -> list[tuple[str, object]]:
    if fit.triples is not None:
        return [("Triples", len(fit.triples)), ("-2 log R", f"{fit.statistic:.2f}")]
    return [("Log-likelihood", f"{fit.loglik:.2f}")]


def _components(fit: MixtureFit) -> pd.DataFrame:
    columns = {"Weight": [fit.theta[0], 1 - fit.theta[0]], "Mean": fit.theta[1:]}
    if fit.sds is not None:
        columns["SD"] = fit.sds
    columns["Groups most likely in it"] = np.bincount(fit.posterior.argmax(axis=1), minlength=2)
    return pd.DataFrame(columns, index=[1, 2]).apply(format_column)


def _notes(sample: Measurements, fit: MixtureFit) -> list[str]:
    notes = []
    if fit.cuts is not None:
        notes.append(f"Cut points: {', '.join(map(format_number, fit.cuts))}.")
    if fit.triples is not None and len(fit.triples) == 1:
        p = format_p(special.chdtrc(_SPARE_EQUATIONS, fit.statistic))
        notes.append(
            f"-2 log R tests that the occasions share their moments: {_SPARE_EQUATIONS} df, p-value {p}."
        )
    if len(sample.sizes) < _AMPLE_GROUPS:
        notes.append("With so few groups these intervals tend to be short; compare them with bootstrap().")
    return notes

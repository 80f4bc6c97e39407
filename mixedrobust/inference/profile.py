"""Profile-likelihood intervals for any term of any family."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from mixedrobust.arrays import Floats
from mixedrobust.display.frames import with_notes
from mixedrobust.errors import ConvergenceWarning, warn
from mixedrobust.formula import listing
from mixedrobust.inference.fit import Fit, require_maximum
from mixedrobust.inference.profile_path import Path, ProfileFailure
from mixedrobust.inference.profile_target import Target
from mixedrobust.inference.tests.comparison import by_ml
from mixedrobust.parallel import run_tasks

End = tuple[str, int]  # a term, and −1 for its lower end or +1 for its upper
_SIGNS = (-1, 1)


def profile_intervals(
    fit: Fit, terms: Sequence[str], level: float, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    notes = ["The REML fit was refitted, and profiled, by maximum likelihood."] * fit.model.family.reml
    if fit.model.family.discrete:
        notes.append(
            "These profiles follow the fit's own maximum, with its number of masses. There are others."
        )
    fit = by_ml(fit)
    require_maximum(fit, "A profile")
    task = partial(_end, fit, level, _information(fit))
    found: dict[End, float | str] = {}

    def find(ends: list[End]) -> None:
        ends = [end for end in dict.fromkeys(ends) if end not in found]
        answers = run_tasks(task, ends, n_jobs=n_jobs, progress=progress if ends else False, label="Profile")
        found.update(zip(ends, answers, strict=True))

    # If either effect may vanish, then their correlation may be anything.
    spreads = {term: pair for term, pair in _spreads_by_correlation(fit).items() if term in terms}
    find([(spread, -1) for pair in spreads.values() for spread in pair])
    for term, pair in spreads.items():
        if any(found[spread, -1] == 0 for spread in pair):
            found |= {(term, sign): float(sign) for sign in _SIGNS}
    find([(term, sign) for term in terms for sign in _SIGNS])

    answers = [[found[term, sign] for sign in _SIGNS] for term in terms]
    for reason in dict.fromkeys(x for pair in answers for x in pair if isinstance(x, str)):
        failed = listing(term for term, pair in zip(terms, answers, strict=True) if reason in pair)
        warn(f'Profile limits of {failed} are NaN: {reason}. Try confint("bootstrap").', ConvergenceWarning)
    ends = [[np.nan if isinstance(x, str) else x for x in pair] for pair in answers]
    table = pd.DataFrame(ends, pd.Index(terms, name="term"), ["conf_low", "conf_high"], dtype=float)
    return with_notes(table, notes) if notes else table


def _end(fit: Fit, level: float, information: Floats | None, end: End) -> float | str:
    """One limit, or the reason that it could not be found."""
    name, sign = end
    try:
        with fit.model.threads():
            row = [term.name for term in fit.terms].index(name)
            return Path(Target(fit, row), sign, level, information).end()
    except ProfileFailure as failure:
        return str(failure)


def _information(fit: Fit) -> Floats | None:
    """Minus the Hessian, to start every climb with, if it is positive definite and off the boundaries."""
    likelihood = fit.likelihood
    if (likelihood.estimated != likelihood.interior(fit.theta)).any():
        return None
    land = likelihood.landscape()
    with fit.model.threads():
        information = land.information(land.begin(fit.theta)) + np.diag(1.0 * ~likelihood.estimated)
    size = np.sqrt(np.abs(np.diag(information)))
    if not size.all() or np.linalg.eigvalsh(information / size / size[:, None])[0] < 1e-4:
        return None
    return information


def _spreads_by_correlation(fit: Fit) -> dict[str, list[str]]:
    return {
        f"{correlation}({first},{second}|{grouping.name})": [
            f"{spread}({column}|{grouping.name})" for column in (first, second)
        ]
        for grouping in fit.model.spec.groupings
        for first, second in combinations(grouping.columns, 2)
        for spread, correlation in (("sd", "cor"), ("scale", "scale_cor"))
    }

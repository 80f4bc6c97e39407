"""Row-wise t errors and censoring beside the normal model, with and without wild rows and a limit.

The model is y = x + b + e for 40 groups of 6 rows, with x, b and e standard normal. A wild row has its error
multiplied by 10, and 5% of the rows are wild. The limit is −1, which censors over a quarter of the rows.
"""

import warnings

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

SEED, GROUPS, ROWS = 13, 40, 6
QUICK_SAMPLES, FULL_SAMPLES = 2, 100
WILD_SHARE, WILD_SCALE, LIMIT = 0.05, 10, -1
TERMS = ("slope", "SD of groups")
PLAIN = {"normal": ("y", "normal"), "row-t": ("y", "row-t")}
CENSORED = {
    "normal, limit as the value": ("y", "normal"),
    "normal, censored": (f"censored(y, left={LIMIT})", "normal"),
    "row-t, censored": (f"censored(y, left={LIMIT})", "row-t"),
}
# Whether there are wild rows, the limit, and the fits.
SCENARIOS = {
    "clean": (False, -np.inf, PLAIN),
    "wild rows": (True, -np.inf, PLAIN),
    "limit": (False, LIMIT, CENSORED),
    "wild rows and limit": (True, LIMIT, CENSORED),
}


def replicate(seed: np.random.SeedSequence) -> np.ndarray:
    """For each scenario's fits in turn: the error in each of TERMS, and whether the fit converged."""
    rng, group, outcome = np.random.default_rng(seed), np.arange(GROUPS).repeat(ROWS), []
    x, errors = rng.standard_normal((2, len(group)))
    mean = x + rng.standard_normal(GROUPS)[group]
    stretch = np.where(rng.random(len(group)) < WILD_SHARE, WILD_SCALE, 1)
    for wild, limit, fits in SCENARIOS.values():
        data = pd.DataFrame({"id": group, "x": x, "y": np.maximum(mean + errors * stretch**wild, limit)})
        for response, law in fits.values():
            with warnings.catch_warnings():
                # A fit that did not converge is counted, and still scored.
                warnings.simplefilter("ignore", mr.ConvergenceWarning)
                fit = mr.fit(f"{response} ~ x + (1|id)", data, errors=law)
            outcome.append([fit.fixef()["x"] - 1, np.sqrt(fit.random["id"].cov[0, 0]) - 1, fit.converged])
    return np.array(outcome)


def with_bracketed_error(values: np.ndarray) -> str:
    return f"{100 * values.mean():.2f} ({100 * values.std(ddof=1) / np.sqrt(len(values)):.2f})"


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else FULL_SAMPLES
    outcomes = np.array(run_tasks(replicate, seeds(SEED, n), n_jobs=n_jobs, label="Wild rows"))
    rows = [{"Data": scenario, "Fit": name} for scenario, (*_, fits) in SCENARIOS.items() for name in fits]
    for row, (*errors, converged) in zip(rows, outcomes.transpose(1, 2, 0), strict=True):
        for term, error in zip(TERMS, errors, strict=True):
            row[f"Bias, {term}"] = with_bracketed_error(error)
            row[f"MSE, {term}"] = with_bracketed_error(error**2)
        row["Not converged"] = int(n - converged.sum())
    return {f"Bias and mean squared error (MSE), times 100, in {n} samples": pd.DataFrame(rows)}

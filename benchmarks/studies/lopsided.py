"""A mean and an effect under normal, row-wise t and skewed errors, on lopsided and on symmetric data.

The model is y = x + b + e for 20 groups of 10 rows. Within a group x is −½ and ½ by turns, so the intercept
is the mean. The SD of b is ½, and that of e is 1. Study `intervals` measures the coverage.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

SEED, GROUPS, ROWS = 23, 20, 10
QUICK_SAMPLES, FULL_SAMPLES = 2, 256
TRUTH = pd.Series({"Intercept": 0.0, "x": 1.0})
FITS = ("normal", "row-t", "row-skew-normal", "row-skew-t", "row-exgaussian")
ERRORS = {
    "ex-Gaussian, shape 3": stats.exponnorm(3),
    "log-normal": stats.lognorm(0.6),
    "t, 4 df": stats.t(4),
}


def standardised(law, count: int, rng: np.random.Generator) -> np.ndarray:
    return (law.rvs(count, random_state=rng) - law.mean()) / law.std()


def replicate(seed: np.random.SeedSequence) -> np.ndarray:
    """Laws of errors × fits × terms: the estimate's error, and convergence."""
    rng, group, outcome = np.random.default_rng(seed), np.arange(GROUPS).repeat(ROWS), []
    x, families = np.resize([-0.5, 0.5], len(group)), [f"normal/{name}" for name in FITS]
    for law in ERRORS.values():
        errors = standardised(law, len(group), rng)
        data = pd.DataFrame({"id": group, "x": x, "y": x + rng.normal(0, 0.5, GROUPS)[group] + errors})
        # A fit that did not converge is counted, and still scored.
        with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
            fits = mr.select("y ~ x + (1|id)", data, families=families, progress=False).fits
            for fit in map(fits.get, families):
                outcome.append([fit.fixef() - TRUTH, [fit.converged] * len(TRUTH)])
    return np.array(outcome, float)


def tables(outcomes: np.ndarray) -> dict[str, pd.DataFrame]:
    rows = [{"Errors": errors, "Fit": name} for errors in ERRORS for name in FITS]
    for row, (error, converged) in zip(rows, outcomes.transpose(1, 2, 3, 0), strict=True):
        for number, term in enumerate(("mean", "effect")):
            row[f"Bias, {term}"] = round(100 * error[number].mean(), 1)
            row[f"RMSE, {term}"] = round(100 * np.sqrt(np.mean(error[number] ** 2)), 1)
        row["Not converged"] = int((1 - converged[0]).sum())
    title = f"Bias and root mean squared error (RMSE), times 100, in {len(outcomes)} samples"
    return {title: pd.DataFrame(rows)}


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    streams = seeds(SEED, QUICK_SAMPLES if quick else FULL_SAMPLES)
    outcomes = run_tasks(replicate, streams, n_jobs=n_jobs, label="Lopsided errors")
    return tables(np.array(outcomes))

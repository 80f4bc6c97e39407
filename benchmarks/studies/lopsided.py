"""A mean and an effect under normal, row-wise t and skewed errors, on lopsided and on symmetric data.

The model is y = x + b + e for 20 groups of 10 rows. Within a group x is −½ and ½ by turns, so the intercept
is the mean. The SD of b is ½, and that of e is 1. Intervals are the default ones.

The second table has harder designs, with 20 groups of 8 rows and an arm that varies between them. Either the
slope of x varies too, or each group meets 8 of 20 items, and x belongs to the item. All effects have SD ½.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import mixedrobust as mr
from mixedrobust.laws.response.skewed import GREATEST_SHAPE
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
HARDER_ROWS, HARDER_SAMPLES = 8, 400
HARDER_DESIGNS = {"Random slopes": "(x|id)", "Crossed": "(1|id) + (1|item)"}
HARDER_SHAPES = {"Random slopes": 1.5, "Crossed": 3.0}  # with slopes, a sharp edge takes seconds to fit
HARDER_FITS = ("row-skew-t", "row-exgaussian")
HARDER_TRUTH = pd.Series({"Intercept": 0.0, "x": 1.0, "arm": 1.0})


def standardised(law, count: int, rng: np.random.Generator) -> np.ndarray:
    return (law.rvs(count, random_state=rng) - law.mean()) / law.std()


def replicate(seed: np.random.SeedSequence) -> np.ndarray:
    """Laws of errors × fits × terms: the estimate's error, whether it is covered, and convergence."""
    rng, group, outcome = np.random.default_rng(seed), np.arange(GROUPS).repeat(ROWS), []
    x, families = np.resize([-0.5, 0.5], len(group)), [f"normal/{name}" for name in FITS]
    for law in ERRORS.values():
        errors = standardised(law, len(group), rng)
        data = pd.DataFrame({"id": group, "x": x, "y": x + rng.normal(0, 0.5, GROUPS)[group] + errors})
        # A fit that did not converge is counted, and still scored.
        with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
            fits = mr.select("y ~ x + (1|id)", data, families=families, progress=False).fits
            for fit in map(fits.get, families):
                table = fit.tidy()
                covered = TRUTH.between(table["conf_low"], table["conf_high"])
                outcome.append([table["estimate"] - TRUTH, covered, [fit.converged] * len(TRUTH)])
    return np.array(outcome, float)


def tables(outcomes: np.ndarray) -> dict[str, pd.DataFrame]:
    rows = [{"Errors": errors, "Fit": name} for errors in ERRORS for name in FITS]
    for row, (error, covered, converged) in zip(rows, outcomes.transpose(1, 2, 3, 0), strict=True):
        for number, term in enumerate(("mean", "effect")):
            row[f"Bias, {term}"] = round(100 * error[number].mean(), 1)
            row[f"RMSE, {term}"] = round(100 * np.sqrt(np.mean(error[number] ** 2)), 1)
            row[f"Coverage, {term}"] = round(100 * covered[number].mean(), 1)
        row["Not converged"] = int((1 - converged[0]).sum())
    title = f"Bias, root mean squared error (RMSE) and coverage, times 100, in {len(outcomes)} samples"
    return {title: pd.DataFrame(rows)}


def harder_data(design: str, rng: np.random.Generator) -> pd.DataFrame:
    group, row = np.divmod(np.arange(GROUPS * HARDER_ROWS), HARDER_ROWS)
    item, arm = (group + row) % GROUPS, group % 2 - 0.5
    first, second = rng.normal(0, 0.5, (2, GROUPS))
    x = item % 2 - 0.5 if design == "Crossed" else np.linspace(-1, 1, HARDER_ROWS)[row]
    effects = first[group] + (second[item] if design == "Crossed" else second[group] * x)
    y = x + arm + effects + standardised(stats.exponnorm(HARDER_SHAPES[design]), len(group), rng)
    return pd.DataFrame({"id": group, "item": item, "x": x, "arm": arm, "y": y})


def harder_replicate(design: str, seed: np.random.SeedSequence) -> list[dict]:
    """A row for each fit. An interval that is missing does not cover."""
    data, rows = harder_data(design, np.random.default_rng(seed)), []
    for name in HARDER_FITS:
        with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
            fit = mr.fit(f"y ~ x + arm + {HARDER_DESIGNS[design]}", data, errors=name)
            table = fit.tidy()
        covered = HARDER_TRUTH.between(table["conf_low"], table["conf_high"])
        state = {"at bound": np.isclose(abs(fit.errors.shape), GREATEST_SHAPE), "converged": fit.converged}
        rows.append({"Design": design, "Fit": name} | state | covered.to_dict())
    return rows


def harder_tables(samples: list[list[dict]]) -> dict[str, pd.DataFrame]:
    rows, terms = pd.DataFrame([row for sample in samples for row in sample]), list(HARDER_TRUTH.index)
    both = pd.concat([rows.assign(Among="all"), rows[rows["at bound"]].assign(Among="shape at its bound")])
    cells = both.groupby(["Design", "Fit", "Among"])
    table = (100 * cells[terms].mean()).round(1).assign(Samples=cells.size())
    table["Not converged"] = cells.size() - cells["converged"].sum()
    return {"Coverage (%) in harder designs, with ex-Gaussian errors": table}


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    streams = seeds(SEED, QUICK_SAMPLES if quick else FULL_SAMPLES)
    outcomes = run_tasks(replicate, streams, n_jobs=n_jobs, label="Lopsided errors")
    harder = []
    for number, design in enumerate(HARDER_DESIGNS, 1):
        streams = seeds(SEED + number, 1 if quick else HARDER_SAMPLES)
        harder += run_tasks(partial(harder_replicate, design), streams, n_jobs=n_jobs, label=design)
    return tables(np.array(outcomes)) | harder_tables(harder)

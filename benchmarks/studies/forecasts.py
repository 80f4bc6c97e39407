"""Skew-normal against normal forecasts, as in Table III of Lin and Lee (2008); and the intervals' coverage.

The paper states an error SD of 2, under which no mean squared error can be below 4. Its errors near 1.3
suit an SD of 1, which is used here. It refits once for each subject, without that subject's last three
rows; here each of five refits leaves out those of a fifth of the subjects.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.laws.family import family_options
from mixedrobust.parallel import run_tasks, seeds

SEED, OCCASIONS, FOLDS = 2008, 6, 5
QUICK_SAMPLES, ACCURACY_SAMPLES, COVERAGE_SAMPLES = 2, 120, 1000
# The paper's mean and SD of the mean squared forecast error, by number of subjects.
PAPER = {
    30: {"normal": (1.2719, 0.2010), "skew-normal": (1.2184, 0.1936)},
    100: {"normal": (1.2974, 0.1116), "skew-normal": (1.2380, 0.1063)},
}
FITTED_GROUPS, NEW_GROUPS, SEEN_ROWS, DF = 100, 200, 2, 5
KINDS = ("in the fit", f"new, {SEEN_ROWS} rows seen", "new, none seen")


class Cell(NamedTuple):
    """The true family, the errors' autocorrelation, and the family that is fitted if it is another."""

    family: str
    phi: float = 0.0
    fitted: str | None = None

    def __str__(self) -> str:
        return self.family + ", AR(1)" * bool(self.phi) + f", fitted as {self.fitted}" * bool(self.fitted)


CELLS = (
    Cell("normal/normal"),
    Cell("skew-t/t", fitted="normal/normal"),
    Cell("normal/normal", 0.5),
    Cell("skew-normal/normal"),
    Cell("joint t", 0.5),
    Cell("skew-t/t"),
    Cell("masses/t"),
)


def layout(n: int) -> pd.DataFrame:
    return pd.DataFrame({"id": np.arange(n).repeat(OCCASIONS), "t": np.tile(np.arange(1, OCCASIONS + 1), n)})


def squared_errors(task: tuple[int, np.random.SeedSequence]) -> list[float]:
    """Each model's mean squared error in the last three rows, on one sample from the paper's (21)."""
    n, rng = task[0], np.random.default_rng(task[1])
    data = layout(n).assign(w=lambda d: (d["id"] < n / 2).astype(float))
    data["y"] = rng.gamma(2, 1, n)[data["id"]] + 2 * data["t"] + data["w"] + rng.standard_normal(len(data))

    def fold_error(law: str, fold: int) -> float:
        held = (data["t"] > 3) & (data["id"] % FOLDS == fold)
        fit = mr.fit("y ~ t + w + (1|id)", data[~held], random=law)
        return ((fit.forecast(data[held])["mean"] - data.loc[held, "y"]) ** 2).mean()

    return [float(np.mean([fold_error(law, fold) for fold in range(FOLDS)])) for law in PAPER[n]]


def draw(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    options, n = family_options(cell.family), FITTED_GROUPS + NEW_GROUPS
    law, (for_effects, for_errors) = options["random"], np.sqrt(rng.chisquare(DF, (2, n)) / DF)
    effects = 1.5 * rng.standard_normal(n)
    if law.startswith("skew"):
        effects = 2.5 * np.abs(rng.standard_normal(n)) + effects / 3
    if law == "masses":
        effects = rng.choice([-2.0, 0.0, 4.0], n, p=[0.4, 0.4, 0.2])
    if law in ("t", "skew-t"):
        effects /= for_errors if options["joint"] else for_effects
    lags = np.abs(np.subtract.outer(range(OCCASIONS), range(OCCASIONS)))
    errors = rng.standard_normal((n, OCCASIONS)) @ np.linalg.cholesky(cell.phi**lags).T
    if options["errors"] == "t":
        errors /= for_errors[:, None]
    return layout(n).assign(y=lambda d: 0.5 * d["t"] + (effects[:, None] + errors).ravel())


def misses(task: tuple[Cell, np.random.SeedSequence]) -> np.ndarray:
    """KINDS × (share below the interval, share above it, mean width), in the last row of one sample."""
    cell, seed = task
    data = draw(cell, np.random.default_rng(seed))
    options = family_options(cell.fitted or cell.family)
    if options["random"] == "masses":
        options["random"] = mr.PointMasses(3)
    old, last = data["id"] < FITTED_GROUPS, data["t"] == OCCASIONS
    with warnings.catch_warnings():
        # A fit that did not converge is still scored, since a user would still get its forecasts.
        warnings.simplefilter("ignore", mr.ConvergenceWarning)
        correlation = mr.AR(1, "t") if cell.phi else None
        fit = mr.fit("y ~ t + (1|id)", data[old & ~last], correlation=correlation, **options)
    seen = data[~old & ~last & (data["t"] >= OCCASIONS - SEEN_ROWS)]
    shares = []
    for rows, observed in ((old, None), (~old, seen), (~old, None)):
        new = data[rows & last]
        lower, upper = fit.forecast(new, observed=observed)[["lower", "upper"]].to_numpy().T
        shares.append([(new["y"] < lower).mean(), (new["y"] > upper).mean(), (upper - lower).mean()])
    return np.array(shares)


def with_error(name: str, values: np.ndarray) -> dict[str, float]:
    """A mean over samples, which are independent where the forecasts of one fit are not."""
    return {name: values.mean(), f"{name} MC error": values.std(ddof=1) / np.sqrt(len(values))}


def accuracy_tables(n: int, n_jobs: int | None) -> dict[str, pd.DataFrame]:
    tasks = [(size, s) for size, root in zip(PAPER, seeds(SEED, 2), strict=True) for s in seeds(root, n)]
    outcomes = np.array(run_tasks(squared_errors, tasks, n_jobs=n_jobs, label="Forecast errors"))
    errors, gains = [], []
    for (size, paper), outcome in zip(PAPER.items(), np.split(outcomes, len(PAPER)), strict=True):
        for (law, (mean, sd)), mse in zip(paper.items(), outcome.T, strict=True):
            printed = {"paper's mean": mean, "SD": mse.std(ddof=1), "paper's SD": sd}
            errors.append({"subjects": size, "effects": law} | with_error("mean", mse) | printed)
        normal, skewed = outcome.T
        gains.append(
            {"subjects": size}
            | with_error("gain", 100 * (normal - skewed) / normal.mean())
            | {"paper's gain": 100 * (1 - paper["skew-normal"][0] / paper["normal"][0])}
            | with_error("wins", 100.0 * (skewed < normal))
            | {"paper's wins": 100.0}
        )
    return {
        f"Mean squared forecast error in {n} samples": pd.DataFrame(errors).round(4),
        "Gain (%) of skew-normal over normal forecasts, and samples won (%)": pd.DataFrame(gains).round(2),
    }


def coverage_table(n: int, n_jobs: int | None) -> pd.DataFrame:
    roots = seeds(SEED + 1, len(CELLS))
    tasks = [(cell, seed) for cell, root in zip(CELLS, roots, strict=True) for seed in seeds(root, n)]
    outcomes = np.array(run_tasks(misses, tasks, n_jobs=n_jobs, label="Forecast intervals"))
    rows = [
        {"cell": str(cell), "groups": kind}
        | with_error("coverage", 100 * (1 - below - above))
        | with_error("below", 100 * below)
        | with_error("above", 100 * above)
        | {"width": width.mean()}
        for cell, outcome in zip(CELLS, np.split(outcomes, len(CELLS)), strict=True)
        for kind, (below, above, width) in zip(KINDS, outcome.transpose(1, 2, 0), strict=True)
    ]
    return pd.DataFrame(rows).round(2)


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else COVERAGE_SAMPLES
    title = f"Coverage (%) of 95% forecast intervals in {n} fits to {FITTED_GROUPS} groups"
    tables = accuracy_tables(QUICK_SAMPLES if quick else ACCURACY_SAMPLES, n_jobs)
    return tables | {title: coverage_table(n, n_jobs)}

"""Empirical likelihood against the normal and multinomial mixtures, on cells of Fu et al. (2020).

Two cells come from each of the paper's Tables 1 to 3: 400 subjects, and eight triples when there are six
measurements. Fits skip the formula and start from arrays, through the checks that `fit_mixture` applies.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.errors import ModelError
from mixedrobust.mixture.estimators import estimate
from mixedrobust.mixture.sample import Measurements
from mixedrobust.parallel import run_tasks, seeds

SEED, SUBJECTS = 2020, 400
QUICK_SAMPLES, FULL_SAMPLES = 10, 600
METHODS = ("el", "multinomial", "normal")
TERMS = ("weight", "mean[1]", "mean[2]")


class Cell(NamedTuple):
    law: str
    weight: float
    low: float
    high: float
    measurements: int

    def __str__(self) -> str:
        return f"{self.law}, π = {self.weight}, μ₂ = {self.high}, d = {self.measurements}"


# The paper's biases and standard deviations, times 100, in the order of TERMS.
PAPER = {
    Cell("normal", 0.5, 0, 2, 3): {
        "el": [(0.06, 3.68), (0.09, 6.54), (0.22, 6.49)],
        "multinomial": [(0.00, 4.15), (-16.14, 16.52), (16.42, 16.16)],
        "normal": [(0.00, 2.94), (-0.04, 4.94), (0.11, 4.96)],
    },
    Cell("normal", 0.2, 0, 1, 6): {
        "el": [(0.97, 6.52), (0.18, 14.11), (0.49, 4.95)],
        "multinomial": [(2.46, 9.62), (-20.72, 25.32), (5.83, 5.96)],
        "normal": [(0.24, 3.89), (-0.07, 8.73), (0.08, 3.28)],
    },
    Cell("t", 0.5, 0, 1.5, 3): {
        "el": [(-0.56, 12.44), (-3.27, 21.17), (1.19, 22.59)],
        "multinomial": [(-0.42, 11.04), (-31.21, 48.91), (61.71, 65.51)],
        "normal": [(30.44, 11.70), (53.29, 16.19), (21.03, 52.65)],
    },
    Cell("t", 0.8, 0, 2, 6): {
        "el": [(-0.49, 3.40), (-0.32, 4.88), (-4.20, 14.72)],
        "multinomial": [(-0.69, 5.67), (-23.85, 28.05), (169.97, 103.51)],
        "normal": [(-6.77, 5.18), (-0.15, 30.64), (-49.79, 24.33)],
    },
    Cell("chi-square", 0.5, 5, 10, 3): {
        "el": [(-0.24, 7.99), (-2.89, 38.92), (1.20, 48.92)],
        "multinomial": [(-0.54, 7.31), (7.22, 60.73), (71.58, 71.78)],
        "normal": [(-10.06, 8.06), (-56.55, 59.13), (-48.50, 43.21)],
    },
    Cell("chi-square", 0.8, 5, 10, 6): {
        "el": [(-0.38, 3.52), (-0.95, 11.57), (-7.90, 41.22)],
        "multinomial": [(-0.30, 3.78), (20.31, 14.44), (164.10, 73.63)],
        "normal": [(-15.45, 14.64), (-43.67, 59.79), (-138.41, 67.07)],
    },
}


def draw(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    """Subjects by measurements."""
    shape = (SUBJECTS, cell.measurements)
    mean = np.where(rng.random((SUBJECTS, 1)) < cell.weight, cell.low, cell.high)
    if cell.law == "chi-square":
        return rng.chisquare(mean, shape)
    if cell.law == "normal":
        return rng.normal(mean, 1, shape)
    # Non-central t with 4 df: its mean is √(π/2) times its non-centrality.
    return rng.normal(mean / np.sqrt(np.pi / 2), 1, shape) / np.sqrt(rng.chisquare(4, shape) / 4)


def replicate(task: tuple[Cell, np.random.SeedSequence]) -> np.ndarray:
    """Methods × (error, standard error) × terms for one sample; NaN where the fit is refused."""
    cell, seed = task
    rng = np.random.default_rng(seed)
    sample = Measurements.from_table(draw(cell, rng))
    outcome = np.full((len(METHODS), 2, len(TERMS)), np.nan)
    for i, method in enumerate(METHODS):
        try:
            fit = estimate(sample, method, rng, triples=8 if cell.measurements == 6 else None)
        except ModelError:
            continue
        outcome[i] = fit.theta - (cell.weight, cell.low, cell.high), np.sqrt(np.diag(fit.cov))
    return outcome


def accuracy(errors: np.ndarray, paper: tuple[float, float]) -> dict[str, float]:
    x = 100 * errors[~np.isnan(errors)]
    sd, root = x.std(ddof=1), np.sqrt(len(x))
    return {
        "bias": x.mean(),
        "bias MC error": sd / root,
        "paper's bias": paper[0],
        "SD": sd,
        "SD MC error": ((x - x.mean()) ** 2).std() / (2 * sd * root),
        "paper's SD": paper[1],
    }


def coverage(errors: np.ndarray, std_errors: np.ndarray) -> dict[str, float]:
    covered = (abs(errors) <= special.ndtri(0.975) * std_errors)[~np.isnan(errors)]
    return {"coverage": 100 * covered.mean(), "MC error": 100 * covered.std() / np.sqrt(len(covered))}


def as_table(rows: dict[tuple[str, ...], dict], *keys: str) -> pd.DataFrame:
    return pd.DataFrame([dict(zip(keys, key, strict=True)) | row for key, row in rows.items()]).round(2)


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else FULL_SAMPLES
    roots = seeds(SEED, len(PAPER))
    tasks = [(cell, seed) for cell, root in zip(PAPER, roots, strict=True) for seed in seeds(root, n)]
    outcomes = np.array(run_tasks(replicate, tasks, n_jobs=n_jobs, label="Mixtures"))

    accuracies: dict[str, dict] = {term: {} for term in TERMS}
    coverages, refusals = {}, {}
    for cell, outcome in zip(PAPER, np.split(outcomes, len(PAPER)), strict=True):
        errors, std_errors = outcome.transpose(2, 1, 3, 0)  # each is methods × terms × samples
        refusals[str(cell),] = dict(zip(METHODS, np.isnan(errors[:, 0]).sum(axis=1), strict=True))
        for j, term in enumerate(TERMS):
            coverages[str(cell), term] = coverage(errors[0, j], std_errors[0, j])
            for i, method in enumerate(METHODS):
                accuracies[term][str(cell), method] = accuracy(errors[i, j], PAPER[cell][method][j])
    return {
        **{
            f"Bias and SD of {term}, times 100, in {n} samples": as_table(rows, "cell", "method")
            for term, rows in accuracies.items()
        },
        "Coverage (%) of empirical likelihood's 95% intervals": as_table(coverages, "cell", "term"),
        f"Fits refused, of {n}": as_table(refusals, "cell"),
    }

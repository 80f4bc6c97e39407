"""Separate against joint degrees of freedom, on cells of Choudhary, Sengupta and Cassey (2014).

Two cells come from the paper's contaminated normals (Tables 1 and 2) and two from its t laws (Tables 3
and 4): 100 subjects, measured twice by each of two methods. The paper lets the effects' df fall below 2
and we do not, which matters when a quarter of the effects are outliers.

Its models have skew-t effects, though the true effects are symmetric. At the maximum of the likelihood the
skew is then seldom near zero, and that inflates the scale matrix. So t effects are fitted too, which hold
the skew at zero; they take an eighth of the time and get more samples. The paper's figures beside both
are those of its skew-t fits.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

from .forecasts import with_error
from .mixture import as_table

SEED, SUBJECTS, CONTAMINATION = 2014, 100, 4
# By the law that is fitted to the effects.
QUICK_SAMPLES, FULL_SAMPLES = {"t": 2}, {"t": 200, "skew-t": 30}
FORMULA = "y ~ 0 + method + (0 + method|id)"
MODELS = {"separate": False, "joint": True}
MEANS, SIGMAS, SCALE = np.array([32, 35]), np.array([1, 1.25]), np.array([[36, 40.74], [40.74, 49]])
TERMS = ("mean 1", "mean 2", "σ₁²", "σ₂²", "ψ₁²", "ψ₂²", "ψ₁₂")


class Cell(NamedTuple):
    """The tails of the effects and of the errors: shares of outliers if contaminated, and df if t."""

    law: str
    effects: float
    errors: float

    def __str__(self) -> str:
        if self.law == "t":
            return f"t, df {self.effects} in b, {self.errors} in e"
        return f"outliers, {self.effects:.0%} in b, {self.errors:.0%} in e"


# In the order of TERMS: the paper's biases with separate df, with joint df, and its relative efficiencies.
PAPER = {
    Cell("contaminated", 0, 0.25): (
        (0.0, 0.1, 0.3, 0.4, -2.0, -2.7, -2.2),
        (0.1, 0.1, 0.7, 1.1, -7.8, -10.6, -9.0),
        (1.4, 1.4, 4.5, 4.5, 3.0, 2.9, 3.0),
    ),
    Cell("contaminated", 0.25, 0.05): (
        (0.1, 0.1, -0.1, -0.2, 8.3, 11.2, 9.3),
        (0.1, 0.1, -0.1, -0.1, 37.4, 50.8, 42.2),
        (0.9, 0.9, 0.9, 1.0, 9.5, 9.5, 9.5),
    ),
    Cell("t", 4, 30): (
        (-0.01, 0.01, 0.0, -0.01, 0.6, 1.0, 0.7),
        (-0.01, 0.01, -0.04, -0.07, 17.4, 24.0, 19.8),
        (1.0, 1.0, 1.2, 1.2, 9.9, 10, 9.8),
    ),
    Cell("t", 30, 4): (
        (-0.01, 0.0, 0.01, 0.0, 0.0, 0.1, 0.0),
        (-0.02, -0.02, 0.35, 0.52, -2.7, -3.5, -3.0),
        (1.1, 1.1, 8.4, 7.7, 1.2, 1.2, 1.2),
    ),
}


def stretch(law: str, tail: float, rng: np.random.Generator) -> np.ndarray:
    """The factor by which each subject's normal vector is multiplied."""
    if law == "t":
        return np.sqrt(tail / rng.chisquare(tail, SUBJECTS))
    return np.where(rng.random(SUBJECTS) < tail, CONTAMINATION, 1)


def draw(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    subject, method = np.arange(SUBJECTS).repeat(4), np.tile([0, 0, 1, 1], SUBJECTS)
    effects = rng.multivariate_normal([0, 0], SCALE, SUBJECTS, method="cholesky")
    effects *= stretch(cell.law, cell.effects, rng)[:, None]
    errors = rng.normal(0, SIGMAS[method]) * stretch(cell.law, cell.errors, rng)[subject]
    y = MEANS[method] + effects[subject, method] + errors
    return pd.DataFrame({"id": subject, "method": pd.Categorical(method), "y": y})


def as_terms(means: np.ndarray, sigmas: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.array([*means, *sigmas**2, *np.diag(scale), scale[0, 1]])


def replicate(task: tuple[str, Cell, np.random.SeedSequence]) -> np.ndarray:
    """MODELS × (the error of each of TERMS, whether the fit converged, whether the effects' df is 2)."""
    random, cell, seed = task
    data = draw(cell, np.random.default_rng(seed))
    outcome = []
    for joint in MODELS.values():
        with warnings.catch_warnings():
            # A fit that did not converge is counted, and still scored.
            warnings.simplefilter("ignore", mr.ConvergenceWarning)
            fit = mr.fit(FORMULA, data, random=random, errors="t", joint=joint, dispersion="~ method")
        law, sigmas = fit.random["id"], np.exp(fit.dispersion.to_numpy().cumsum())
        errors = as_terms(fit.fixef().to_numpy(), sigmas, law.scale) - as_terms(MEANS, SIGMAS, SCALE)
        outcome.append([*errors, fit.converged, np.isclose(law.df, 2)])
    return np.array(outcome)


def efficiency(separate: np.ndarray, joint: np.ndarray) -> dict[str, float]:
    """The ratio of mean squared errors, with its delta-method error: both models see the same samples."""
    mse = np.mean(separate**2)
    ratio = np.mean(joint**2) / mse
    return with_error("efficiency", ratio + (joint**2 - ratio * separate**2) / mse)


def tables(random: str, n: int, n_jobs: int | None) -> dict[str, pd.DataFrame]:
    roots = seeds(SEED, len(PAPER))
    tasks = [(random, cell, seed) for cell, root in zip(PAPER, roots, strict=True) for seed in seeds(root, n)]
    outcomes = np.array(run_tasks(replicate, tasks, n_jobs=n_jobs, label=f"Separate df, {random}"))

    biases: dict[tuple[str, ...], dict] = {}
    efficiencies, counts = {}, {}
    for cell, outcome in zip(PAPER, np.split(outcomes, len(PAPER)), strict=True):
        *errors, converged, at_bound = outcome.transpose(2, 1, 0)  # each is models × samples
        for term, both, (*printed, ratio) in zip(TERMS, errors, np.transpose(PAPER[cell]), strict=True):
            efficiencies[str(cell), term] = efficiency(*both) | {"paper's efficiency": ratio}
            for model, ours, theirs in zip(MODELS, both, printed, strict=True):
                row = biases.setdefault((str(cell), term), {})
                row |= with_error(model, ours) | {f"paper's {model}": theirs}
        for model, done, bound in zip(MODELS, converged.sum(axis=1), at_bound.sum(axis=1), strict=True):
            counts[str(cell), model] = {"not converged": int(n - done), "effects' df at 2": int(bound)}
    fitted = f"{random} effects fitted to {n} samples"
    return {
        f"Bias with separate and with joint df: {fitted}": as_table(biases, "cell", "term"),
        f"Mean squared error, joint over separate df: {fitted}": as_table(efficiencies, "cell", "term"),
        f"Fits that did not converge or met a bound: {fitted}": as_table(counts, "cell", "df"),
    }


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    samples = QUICK_SAMPLES if quick else FULL_SAMPLES
    return {title: table for law, n in samples.items() for title, table in tables(law, n, n_jobs).items()}

"""How often a fit with symmetric errors has the note on lopsided residuals.

The model is y = x + b + e, with b standard normal and a skewed x, which lets wild rows tilt a normal fit. The
symmetric errors give the rate of false alarms, and the skewed ones the power. A limit censors a fifth.
"""

import warnings

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

SEED, QUICK_SAMPLES, FULL_SAMPLES = 24, 1, 51
DESIGNS = ((20, 5), (60, 12))  # groups, and rows in each
FITS = ("normal", "row-t")
ERRORS = {
    "t, 3 df": lambda rng, group: rng.standard_t(3, len(group)),
    "Cauchy": lambda rng, group: rng.standard_cauchy(len(group)),
    "5% wild rows": lambda rng, group: rng.normal(0, np.where(rng.random(len(group)) < 0.05, 10, 1)),
    "noisy groups": lambda rng, group: rng.normal(0, np.sqrt(3 / rng.chisquare(3, group.max() + 1))[group]),
    "t, 3 df, and a limit": lambda rng, group: rng.standard_t(3, len(group)),
    "ex-Gaussian, shape 3": lambda rng, group: (
        rng.normal(0, 0.3, len(group)) + rng.exponential(0.9, len(group))
    ),
}


def replicate(seed: np.random.SeedSequence) -> list[bool]:
    """For each law of errors, design and fit in turn, whether the note appears."""
    rng, noted = np.random.default_rng(seed), []
    for name, errors in ERRORS.items():
        for groups, rows in DESIGNS:
            group, x = np.arange(groups).repeat(rows), rng.exponential(size=groups * rows)
            y = x + rng.standard_normal(groups)[group] + errors(rng, group)
            data, response = pd.DataFrame({"id": group, "x": x, "y": y}), "y"
            if "limit" in name:
                response = "censored(y, left=-0.5)"
            for law in FITS:
                with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
                    fit = mr.fit(f"{response} ~ x + (1|id)", data, errors=law)
                noted.append(any("row-skew-t" in note for note in fit.notes))
    return noted


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else FULL_SAMPLES
    noted = np.array(run_tasks(replicate, seeds(SEED, n), n_jobs=n_jobs, label="Lopsided note"))
    columns = [f"{law}, {groups} × {rows}" for groups, rows in DESIGNS for law in FITS]
    table = pd.DataFrame(100 * noted.mean(0).reshape(len(ERRORS), -1), list(ERRORS), columns)
    return {f"Percent of {n} samples with the note": table.round(1).reset_index(names="Errors")}

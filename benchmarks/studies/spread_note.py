"""How often a Poisson or binomial fit has the note on overdispersion.

The linear predictor is a + x / 2 + b, with an SD of 0.7 for b. Rows without noise of their own give the rate
of false alarms, and rows with it the power.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

SEED, QUICK_SAMPLES, FULL_SAMPLES = 25, 1, 70
DESIGNS = ((15, 3), (30, 6))  # groups, and rows in each
NOISES = (0.0, 0.6)  # SDs on the scale of the link
RESPONSES = {
    "Counts near 1": ("poisson", 0.0),
    "Counts near 7": ("poisson", 2.0),
    "10 trials": ("binomial", -1.0),
}


def replicate(seed: np.random.SeedSequence) -> list[bool]:
    """For each response, noise and design in turn, whether the note appears."""
    rng, noted = np.random.default_rng(seed), []
    for family, intercept in RESPONSES.values():
        for noise in NOISES:
            for groups, rows in DESIGNS:
                group, x = np.arange(groups).repeat(rows), rng.standard_normal(groups * rows)
                eta = intercept + x / 2 + rng.normal(0, 0.7, groups)[group] + rng.normal(0, noise, len(x))
                counts = family == "poisson"
                y = rng.poisson(np.exp(eta)) if counts else rng.binomial(10, special.expit(eta))
                formula = f"{'y' if counts else 'cbind(y, 10 - y)'} ~ x + (1|id)"
                with warnings.catch_warnings(action="ignore", category=mr.DataWarning):
                    fit = mr.fit(formula, {"id": group, "x": x, "y": y}, family=family)
                noted.append(any("overdispersion" in note for note in fit.notes))
    return noted


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else FULL_SAMPLES
    noted = np.array(run_tasks(replicate, seeds(SEED, n), n_jobs=n_jobs, label="Overdispersion note"))
    columns = [f"noise {noise:g}, {groups} × {rows}" for noise in NOISES for groups, rows in DESIGNS]
    table = pd.DataFrame(100 * noted.mean(0).reshape(len(RESPONSES), -1), list(RESPONSES), columns)
    return {f"Percent of {n} samples with the note": table.round(1).reset_index(names="Response")}

"""How often the default intervals of a meta-analysis cover, with the variances of the 13 BCG trials.

The true effects are normal about zero, and the moderator is the trials' latitude, which has no effect.
"""

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

SEED, QUICK_SAMPLES, FULL_SAMPLES = 26, 1, 1000
VARIANCES = (0.03, 0.3)  # of the true effects
INTERVALS = ("Mean, ML", "Mean, REML", "Moderator, REML", "New study, REML")


def replicate(seed: np.random.SeedSequence) -> list[bool]:
    """For each variance and interval in turn, whether it covers."""
    rng, trials, covered = np.random.default_rng(seed), mr.datasets.load("bcg"), []
    for variance in VARIANCES:
        data = trials.assign(yi=rng.normal(0, np.sqrt(trials["vi"] + variance)))
        by_ml, by_reml, moderated = (
            mr.fit(f"yi ~ {terms} + (1|trial)", data, variances="vi", reml=reml)
            for terms, reml in (("1", False), ("1", True), ("ablat", True))
        )
        covered += [fit.tidy()["p_value"].iloc[-1] > 0.05 for fit in (by_ml, by_reml, moderated)]
        new = by_reml.forecast({"trial": [0]}).iloc[0]
        covered.append(new["lower"] < rng.normal(0, np.sqrt(variance)) < new["upper"])
    return covered


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else FULL_SAMPLES
    covered = np.array(run_tasks(replicate, seeds(SEED, n), n_jobs=n_jobs, label="Meta-analysis"))
    table = pd.DataFrame(100 * covered.mean(0).reshape(len(VARIANCES), -1), VARIANCES, INTERVALS)
    return {f"Coverage of 95% intervals in {n} samples": table.round(1).reset_index(names="Variance")}

"""Coverage of the default 95% intervals for SDs, with few groups and under the fitted law.

The errors have an SD of 1, and the effects one of 0.5 or 2. A treatment varies between the groups.

    python -m studies.spreads --scale 4 --seed 1     # from benchmarks/: four times the samples, and others
"""

import warnings
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks

SEED, SAMPLES, T_DF = 20, 1000, 5
FITS = {"ML": {}, "REML": {"reml": True}, "t": {"random": mr.StudentT(T_DF)}, "t, free df": {"random": "t"}}


class Design(NamedTuple):
    groups: int
    rows: int
    random: str
    fits: tuple[str, ...] = ("ML", "REML")


DESIGNS = {
    "8 groups of 5": Design(8, 5, "(1|group)"),
    "8 groups of 2": Design(8, 2, "(1|group)"),
    "8 uneven groups": Design(8, 0, "(1|group)"),
    "8 groups of 3 batches": Design(8, 9, "(1|group/batch)"),
    "10 groups with slopes": Design(10, 6, "(time|group)"),
    "30 groups of 5": Design(30, 5, "(1|group)"),
    "8 groups of 5, t effects": Design(8, 5, "(1|group)", ("t",)),
    "15 groups of 5, t effects": Design(15, 5, "(1|group)", ("t, free df",)),
}


def draw(design: Design, sd: float, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """The data, and the true SDs by the names of their terms. Uneven groups have 2 to 9 rows."""
    sizes = np.full(design.groups, design.rows) if design.rows else np.arange(design.groups) + 2
    group, row = np.repeat(np.arange(design.groups), sizes), np.concatenate([*map(np.arange, sizes)])
    data = pd.DataFrame({"group": group, "batch": row % 3, "time": row / 2, "arm": group % 2})
    effects, truth = rng.normal(size=design.groups), {"sd(Intercept|group)": sd, "sigma": 1.0}
    if "ML" not in design.fits:
        effects = rng.standard_t(T_DF, design.groups) * np.sqrt(1 - 2 / T_DF)
    y = sd * effects[group] + rng.normal(size=len(data))
    if "batch" in design.random:
        y += rng.normal(size=(design.groups, 3))[group, data["batch"]]
        truth["sd(Intercept|group:batch)"] = 1.0
    if "time" in design.random:
        y += sd * rng.normal(size=design.groups)[group] * data["time"]
        truth["sd(time|group)"] = sd
    return data.assign(y=y), truth


def one_sample(name: str, sd: float, seed: int, number: int) -> list[dict]:
    """A row for each fit and term. An interval that is missing does not cover."""
    design, rows = DESIGNS[name], []
    data, truth = draw(design, sd, np.random.default_rng([seed, number, round(10 * sd), *name.encode()]))
    for fit in design.fits:
        with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
            limits = mr.fit(f"y ~ time + arm + {design.random}", data, **FITS[fit]).confint()
        for term, value in truth.items():
            low, high = limits.loc[term]
            outcomes = {"covers": low <= value <= high, "too low": high < value, "too high": low > value}
            labels = {"design": name, "term": term, "SD": sd, "fit": fit}
            rows.append(labels | {outcome: 100.0 * happened for outcome, happened in outcomes.items()})
    return rows


def run(quick: bool, n_jobs: int, scale: float = 1.0, seed: int = SEED) -> dict[str, pd.DataFrame]:
    rows = []
    for name, sd in product(DESIGNS, (0.5, 2.0)):
        numbers = range(2 if quick else round(scale * SAMPLES))
        for sample in run_tasks(partial(one_sample, name, sd, seed), numbers, n_jobs=n_jobs):
            rows += sample
    cells = pd.DataFrame(rows).groupby(["design", "term", "SD", "fit"])
    table = cells.mean().assign(**{"MC error": np.sqrt(95 * 5 / cells.size())}).round(1)
    return {"Coverage (%) of the default intervals for SDs, and where they miss": table}


if __name__ == "__main__":
    from simulations import run_scaled

    run_scaled(run, __doc__, SEED)

"""Coverage of 95% intervals for responses with a link, from 16 groups: the default's, Wald's and glmer's.

The model is y ~ arm + x + (1|group). Half the groups have `arm`, and x varies within each. In the
crossed design 16 groups meet 16 items, and x varies between the items. Without R, glmer is left out.

    python -m studies.response_intervals --keep folder     # from benchmarks/: saves each cell, and resumes
"""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from peers import r_has, run_r
from scipy import special

import mixedrobust as mr
from mixedrobust.parallel import run_tasks

SEED, GROUPS, TRIALS, QUICK_SAMPLES, SAMPLES = 24, 16, 10, 2, 1000
TRUTH = pd.Series({"arm": 0.5, "x": 0.5})
SD = "sd(Intercept|group)"
Draw = Callable[[np.random.Generator, Any], np.ndarray]

# Each has mean 0 and SD 1.
EFFECTS: dict[str, Draw] = {
    "normal": lambda rng, count: rng.normal(size=count),
    "exponential": lambda rng, count: rng.exponential(size=count) - 1,
    "two-point": lambda rng, count: np.where(rng.random(count) < 0.3, 0.7, -0.3) / np.sqrt(0.21),
}


def _beta(rng: np.random.Generator, eta: np.ndarray) -> np.ndarray:
    return rng.beta(10 * special.expit(eta), 10 * special.expit(-eta)).clip(1e-12, 1 - 1e-12)


RESPONSES: dict[str, Draw] = {
    "binomial": lambda rng, eta: rng.binomial(1, special.expit(eta - 0.5)),
    "beta-binomial": lambda rng, eta: rng.binomial(TRIALS, _beta(rng, eta - 0.5)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta + 0.5)),
    "negative-binomial": lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta + 1) / 2)),
    "gamma": lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
    "beta": _beta,
    "ordinal": lambda rng, eta: 1 + np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0.25, 1.5]),
}


class Cell(NamedTuple):
    family: str
    rows: int  # of a group
    sd: float
    effects: str = "normal"
    crossed: bool = False
    extra_zeros: float = 0.0
    with_glmer: bool = False

    @property
    def formula(self) -> str:
        side = f"cbind(y, {TRIALS} - y)" if self.family == "beta-binomial" else "y"
        return f"{side} ~ arm + x + (1|group)" + " + (1|item)" * self.crossed


CELLS = {
    "Binary": Cell("binomial", 10, 1.0, with_glmer=True),
    "Binary, SD 0.3": Cell("binomial", 10, 0.3),
    "Poisson": Cell("poisson", 6, 0.7, with_glmer=True),
    "Poisson, extra zeros": Cell("poisson", 10, 0.7, extra_zeros=0.25),
    "Negative binomial": Cell("negative-binomial", 6, 0.7),
    "Beta-binomial": Cell("beta-binomial", 6, 0.7),
    "Gamma": Cell("gamma", 4, 0.5),
    "Beta": Cell("beta", 4, 0.5),
    "Ordinal": Cell("ordinal", 8, 1.0),
    "Binary, crossed": Cell("binomial", GROUPS, 1.0, crossed=True, with_glmer=True),
    "Binary, two-point effects": Cell("binomial", 10, 1.5, "two-point"),
    "Poisson, skewed effects": Cell("poisson", 6, 0.7, "exponential"),
}

_GLMER = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
for (sample in split(data, data$sample)) cat(tryCatch({
  fit <- suppressMessages(suppressWarnings(glmer(as.formula(arguments[2]), sample, arguments[3])))
  suppressWarnings(coef(summary(fit)))[c("arm", "x"), 1:2]
}, error = function(e) rep(NaN, 4)), "\\n")
"""


def draw(cell: Cell, seed: tuple[int, ...]) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    group, item = np.divmod(np.arange(GROUPS * cell.rows), cell.rows)
    data = pd.DataFrame(
        {"group": group, "item": item, "arm": group % 2, "x": np.linspace(-1, 1, cell.rows)[item]}
    )
    eta = (
        data[TRUTH.index].to_numpy() @ TRUTH.to_numpy() + cell.sd * EFFECTS[cell.effects](rng, GROUPS)[group]
    )
    if cell.crossed:
        eta += 0.7 * cell.sd * rng.normal(size=cell.rows)[item]
    return data.assign(y=RESPONSES[cell.family](rng, eta) * (rng.random(len(eta)) >= cell.extra_zeros))


def replicate(cell: Cell, seed: tuple[int, ...]) -> dict[str, bool]:
    """Whether each interval covers. A missing one does not, and a fit that did not converge is scored."""
    zeros = "~ 1" if cell.extra_zeros else None
    with warnings.catch_warnings(action="ignore"):
        fit = mr.fit(cell.formula, draw(cell, seed), family=cell.family, zeros=zeros)
        tables = {"Default": fit.tidy("all"), "Wald": fit.with_inference("wald").tidy()}

    def covers(method: str, term: str, truth: float) -> bool:
        return bool(tables[method].at[term, "conf_low"] <= truth <= tables[method].at[term, "conf_high"])

    outcome = {
        f"{method}, {term}": covers(method, term, TRUTH[term]) for method in tables for term in TRUTH.index
    }
    return outcome | {
        "Default, SD": covers("Default", SD, cell.sd),
        "SD at zero": tables["Default"].at[SD, "estimate"] == 0,
        "Not converged": not fit.converged,
    }


def by_glmer(cell: Cell, seeds: list[tuple[int, ...]]) -> pd.DataFrame:
    """Whether glmer's Wald intervals cover, in the same samples."""
    samples = pd.concat(draw(cell, seed).assign(sample=number) for number, seed in enumerate(seeds))
    with tempfile.TemporaryDirectory() as folder:
        samples.to_csv(path := Path(folder, "samples.csv"), index=False)
        printed = run_r(_GLMER, path, cell.formula, cell.family).replace("NA", "NaN").split()
    estimates, errors = np.array(printed, float).reshape(len(seeds), 2, 2).transpose(1, 0, 2)
    covered = np.abs(estimates - TRUTH.to_numpy()) <= special.ndtri(0.975) * errors
    return pd.DataFrame(covered, columns=[f"glmer, {term}" for term in TRUTH.index])


def outcomes(name: str, quick: bool, n_jobs: int | None) -> pd.DataFrame:
    """A row for each of a cell's samples."""
    cell = CELLS[name]
    seeds = [(SEED, sample, *name.encode()) for sample in range(QUICK_SAMPLES if quick else SAMPLES)]
    ours = pd.DataFrame(run_tasks(partial(replicate, cell), seeds, n_jobs=n_jobs, label=name))
    return ours.join(by_glmer(cell, seeds)) if cell.with_glmer and r_has("lme4") else ours


def run(quick: bool, n_jobs: int | None = None, keep: Path | None = None) -> dict[str, pd.DataFrame]:
    """The study's table by its title. Cells that are in the folder `keep` are not run again."""
    rows = {}
    for name in CELLS:
        path = keep and keep / f"{name}.csv"
        samples = pd.read_csv(path) if path and path.exists() else outcomes(name, quick, n_jobs)
        if path:
            samples.to_csv(path, index=False)
        rows[name] = {"Samples": len(samples), **(100 * samples.mean()).round(1)}
    title = "Coverage of 95% intervals (%), between groups (arm) and within them (x)"
    return {title: pd.DataFrame.from_dict(rows, orient="index").rename_axis("Response")}


if __name__ == "__main__":
    from simulations import parser_with_jobs, print_tables

    parser = parser_with_jobs(__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for each cell's samples")
    given = parser.parse_args()
    if given.keep:
        given.keep.mkdir(parents=True, exist_ok=True)
    print_tables(run(False, given.jobs, given.keep))

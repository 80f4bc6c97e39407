"""Coverage and width of the default 95% intervals, under right and wrong laws and after `select`.

The model is y ~ time + arm + (1|group). Groups have five rows, at times −2 to 2, and `arm` varies only
between them. It is centred, so that the intercept is the overall mean, which a wrong law biases most.
Effects have mean 0 and errors SD 1. Cells with the same data share their samples.

    python -m studies.intervals --scale 4 --seed 1     # from benchmarks/: four times the samples, and others
"""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import mixedrobust as mr
from mixedrobust.parallel import run_tasks

SEED, ROWS = 16, 5
SAMPLES, SAMPLES_OF_SELECT = 1000, 400
RANKED = ("normal/normal", "joint t", "t/normal", "skew-normal/normal", "masses/normal")
LOG_NORMAL = stats.lognorm(0.6)
# Each has mean 0 and variance 1.
EFFECTS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "gamma": lambda rng, n: (rng.gamma(2, size=n) - 2) / np.sqrt(2),
    "t": lambda rng, n: rng.standard_t(4, n) / np.sqrt(2),
}
ERRORS = {
    "normal": EFFECTS["normal"],
    "wild": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.05, 20, 1),
    "log-normal": lambda rng, n: (LOG_NORMAL.rvs(n, random_state=rng) - LOG_NORMAL.mean()) / LOG_NORMAL.std(),
}


class Cell(NamedTuple):
    family: str  # or "select", which scores the winner among RANKED, and the masses too
    effects: str = "normal"
    errors: str = "normal"
    groups: int = 15
    sd: float = 2.0  # of the effects
    response: str = "y"


CELLS = {
    "Normal effects": Cell("normal/normal"),
    "t effects": Cell("normal/normal", "t"),
    "Gamma effects, fitted as skew-normal": Cell("skew-normal/normal", "gamma"),
    "Gamma effects, fitted as t": Cell("t/normal", "gamma"),
    "Wild rows": Cell("normal/row-t", errors="wild"),
    "A quarter censored": Cell("normal/normal", response="censored(y, left=-0.5)"),
    "Lopsided errors, fitted as skew-t": Cell("normal/row-skew-t", errors="log-normal", sd=0.5),
    "Lopsided errors, fitted as t": Cell("normal/row-t", errors="log-normal", sd=0.5),
    "Lopsided errors, fitted as ex-Gaussian": Cell("normal/row-exgaussian", errors="log-normal", sd=0.5),
    "200 gamma effects, fitted as t": Cell("t/normal", "gamma", groups=200),
    "Selection, normal effects": Cell("select"),
    "Selection, gamma effects": Cell("select", "gamma"),
}


def draw(cell: Cell, seed: int, number: int) -> pd.DataFrame:
    """A sample in which every fixed effect is 1."""
    rng = np.random.default_rng([seed, number, cell.groups, *f"{cell.effects} {cell.errors}".encode()])
    group, row = np.divmod(np.arange(cell.groups * ROWS), ROWS)
    time, arm = row - 2, group % 2 - 0.5
    effects = cell.sd * EFFECTS[cell.effects](rng, cell.groups)
    y = 1 + time + arm + effects[group] + ERRORS[cell.errors](rng, len(group))
    return pd.DataFrame({"group": group, "time": time, "arm": arm, "y": y})


def scores(fit: mr.Result, reml: mr.Result, sd: float) -> dict[str, float]:
    """100 for each interval that covers, and the widths of the treatment's. A missing one does not cover."""

    def covers(limits: pd.Series, truth: float = 1.0) -> float:
        return 100.0 * (limits["conf_low"] <= truth <= limits["conf_high"])

    default, wald, reference = fit.tidy("all"), fit.with_inference("wald").tidy(), reml.tidy()
    return {
        "Wald": covers(wald.loc["arm"]),
        "Treatment": covers(default.loc["arm"]),
        "Intercept": covers(default.loc["Intercept"]),
        "Time": covers(default.loc["time"]),
        "SD": covers(default.loc["sd(Intercept|group)"], sd),
        "Width": default.at["arm", "conf_high"] - default.at["arm", "conf_low"],
        "REML's width": reference.at["arm", "conf_high"] - reference.at["arm", "conf_low"],
    }


def one_sample(name: str, seed: int, number: int) -> list[dict]:
    """A row for each fit. One that did not converge is still scored, and REML sees uncensored responses."""
    cell, terms = CELLS[name], "time + arm + (1|group)"
    data, formula = draw(cell, seed, number), f"{cell.response} ~ {terms}"
    with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
        if cell.family == "select":
            ranking = mr.select(formula, data, families=RANKED, n_jobs=1, progress=False)
            fits = {"select": ranking.best, "masses/normal": ranking.fits["masses/normal"]}
        else:
            fits = {cell.family: mr.fit(formula, data, family=cell.family)}
        reml = mr.fit(f"y ~ {terms}", data, reml=True)
        return [{"Data": name, "Fit": label} | scores(fit, reml, cell.sd) for label, fit in fits.items()]


def summary(name: str, samples: int, n_jobs: int, seed: int = SEED) -> pd.DataFrame:
    """The table's rows for one cell."""
    outcomes = run_tasks(partial(one_sample, name, seed), range(samples), n_jobs=n_jobs, label=name)
    means = pd.DataFrame([row for sample in outcomes for row in sample]).groupby(["Data", "Fit"]).mean()
    width = means.pop("Width") / means.pop("REML's width")
    return means.round(1).assign(Width=width.round(2), Samples=samples)


def run(quick: bool, n_jobs: int, scale: float = 1.0, seed: int = SEED) -> dict[str, pd.DataFrame]:
    rows = []
    for name, cell in CELLS.items():
        usual = SAMPLES_OF_SELECT if cell.family == "select" else SAMPLES
        rows.append(summary(name, 1 if quick else max(round(scale * usual), 1), n_jobs, seed))
    return {"Coverage (%) of 95% intervals, and the treatment's width over REML's": pd.concat(rows)}


if __name__ == "__main__":
    from simulations import run_scaled

    run_scaled(run, __doc__, SEED)

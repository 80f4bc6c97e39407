"""Coverage and width of the default 95% intervals, under right and wrong laws and after `select`.

Groups have five rows, at times −2 to 2. Effects have mean 0 and SD 2, and errors SD 1. Treatments vary only
between groups: there is one with 15 groups, and there are two with 40 and four with 200, in a factorial
design, so that a costly fit gives several intervals. They are centred, so that the intercept is the
overall mean, which a wrong law biases most. Every family is fitted to the same samples.

    python -m studies.intervals --scale 4 --seed 1     # from benchmarks/: four times the samples, and others
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks

SEED, ROWS, SD, ITEMS = 16, 5, 2.0, 15
TREATMENTS = {15: 1, 40: 2, 200: 4}
HALF_NORMAL = np.sqrt(2 / np.pi)
# Each has mean 0 and variance 1.
EFFECTS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skew-normal": lambda rng, n: (
        (0.98 * (np.abs(rng.normal(size=n)) - HALF_NORMAL) + np.sqrt(1 - 0.98**2) * rng.normal(size=n))
        / np.sqrt(1 - (0.98 * HALF_NORMAL) ** 2)
    ),
    "gamma": lambda rng, n: (rng.gamma(2, size=n) - 2) / np.sqrt(2),
    "t": lambda rng, n: rng.standard_t(4, n) / np.sqrt(2),
    "two humps": lambda rng, n: 0.9 * rng.choice([-1, 1], n) + np.sqrt(1 - 0.9**2) * rng.normal(size=n),
    "two points": lambda rng, n: rng.choice([-1.0, 1.0], n),
}
CONTINUOUS = ("t/normal", "skew-normal/normal")
RANKED = ("normal/normal", "joint t", *CONTINUOUS, "masses/normal")


class Cell(NamedTuple):
    design: str
    effects: str
    groups: int
    families: tuple[str, ...]
    samples: int


# Point masses are the costliest to fit, so the cells that rank them have the fewest samples.
CELLS = [
    Cell("plain", "normal", 15, RANKED, 105),
    Cell("wild rows", "normal", 15, ("normal/row-t",), 105),
    Cell("censored", "normal", 15, ("normal/normal",), 105),
    Cell("crossed", "gamma", 15, ("skew-normal/normal",), 35),
    Cell("slopes", "skew-normal", 15, ("skew-normal/normal",), 70),
    *(Cell("plain", effects, 15, RANKED, 42) for effects in ("gamma", "t", "two humps", "two points")),
    *(Cell("plain", "skew-normal", n, ("skew-normal/normal",), 140) for n in TREATMENTS),
    *(Cell("joint", "t", n, ("joint t",), 140) for n in TREATMENTS),
    *(Cell("plain", effects, 40, RANKED, 28) for effects in EFFECTS if effects != "skew-normal"),
    *(Cell("plain", effects, 200, RANKED, 14) for effects in EFFECTS if effects != "skew-normal"),
    Cell("wild rows", "normal", 40, ("normal/row-t",), 42),
    Cell("censored", "normal", 40, ("normal/normal",), 42),
]


OVERVIEW = {
    "Skew-normal, on skew-normal": "design == 'plain' and effects == 'skew-normal' and fit != 'REML'",
    "Joint t, on joint t": "design == 'joint' and fit != 'REML'",
    "Masses, on two points": "fit == 'masses/normal' and effects == 'two points'",
    "Masses, on four continuous shapes": "fit == 'masses/normal' and effects != 'two points'",
    "t, on all five shapes": "fit == 't/normal'",
    "Skew-normal, on all five": "design == 'plain' and fit == 'skew-normal/normal' and effects != "
    "'skew-normal'",
    "Normal by ML, on all five": "design == 'plain' and fit == 'normal/normal'",
    "The winner of `select`, on all five": "fit == 'select'",
    "The winner of `select`, on normal": "fit == 'select' and effects == 'normal'",
    "Row-wise t, with 5% wild rows": "design == 'wild rows' and fit != 'REML'",
    "Normal, a quarter censored": "design == 'censored' and fit != 'REML'",
    "Skew-normal, crossed, on gamma": "design == 'crossed' and fit != 'REML'",
    "Skew-normal, with random slopes": "design == 'slopes' and fit != 'REML'",
}


def draw(cell: Cell, rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    """The formula and the data. Every fixed effect is 1."""
    rows = ITEMS if cell.design == "crossed" else ROWS
    group, row = np.divmod(np.arange(cell.groups * rows), rows)
    arms = {f"arm{j}": (group >> j) % 2 - 0.5 for j in range(TREATMENTS[cell.groups])}
    data = pd.DataFrame({"group": group, "item": row, "time": row % ROWS - 2, **arms})
    effects, errors = SD * EFFECTS[cell.effects](rng, cell.groups), rng.normal(size=len(data))
    formula = f"y ~ time + {' + '.join(arms)} + (1|group)"
    if cell.design == "joint":
        root = np.sqrt(rng.chisquare(4, cell.groups) / 2)
        effects, errors = SD * rng.normal(size=cell.groups) / root, errors / root[group]
    elif cell.design == "wild rows":
        errors *= np.where(rng.random(len(data)) < 0.05, 20, 1)
    elif cell.design == "crossed":
        errors, formula = errors + rng.normal(size=ITEMS)[row], f"{formula} + (1|item)"
    elif cell.design == "slopes":
        errors += data["time"] * EFFECTS[cell.effects](rng, cell.groups)[group]
        formula = formula.replace("(1|", "(time|")
    elif cell.design == "censored":
        formula = formula.replace("y", "censored(y, left=-0.5)", 1)
    return formula, data.assign(y=1 + data["time"] + sum(arms.values()) + effects[group] + errors)


def fitted(cell: Cell, seed: int, number: int) -> tuple[mr.Result, dict[str, mr.Result]]:
    """REML, which sees the uncensored responses; and the cell's families, with the best as "select"."""
    key = [seed, number, cell.groups, *f"{cell.design} {cell.effects}".encode()]
    formula, data = draw(cell, np.random.default_rng(key))
    found = mr.select(formula, data, families=cell.families)
    fits = found.fits | ({"select": found.best} if "masses/normal" in cell.families else {})
    return mr.fit("y ~" + formula.partition("~")[2], data, reml=True), fits


def measures(reml: mr.Result, fits: dict[str, mr.Result]) -> Iterator[dict]:
    def covers(table: pd.DataFrame, truth: float) -> pd.Series:
        return 100.0 * ((table["conf_low"] <= truth) & (truth <= table["conf_high"]))

    def width(table: pd.DataFrame) -> pd.Series:
        return table["conf_high"] - table["conf_low"]

    reference = reml.tidy()
    arms = reference.index[2:]
    for name, fit in {"REML": reml, **fits}.items():
        table = fit.tidy("all")
        yield {
            "fit": name,
            "Wald": covers(fit.with_inference("wald").tidy(), 1)[arms].mean(),
            "treatment": covers(table, 1)[arms].mean(),
            "intercept": covers(table, 1)["Intercept"],
            "time": covers(table, 1)["time"],
            "SD": covers(table, SD)["sd(Intercept|group)"],
            "width": width(table)[arms].mean(),
            "REML's width": width(reference)[arms].mean(),
        }


def one_sample(cell: Cell, seed: int, number: int) -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.ConvergenceWarning)
        labels = {"design": cell.design, "effects": cell.effects, "groups": cell.groups}
        return [labels | row for row in measures(*fitted(cell, seed, number))]


def overview(rows: pd.DataFrame) -> pd.DataFrame:
    """Like cells pooled, with a figure for each number of groups."""
    lines = {}
    for label, query in OVERVIEW.items():
        cells = rows.query(query).groupby("groups")
        means = cells.mean(numeric_only=True)
        columns = {
            name: means[name].map("{:.0f}".format) for name in ("Wald", "treatment", "intercept", "SD")
        }
        columns["width"] = (means["width"] / means["REML's width"]).map("{:.2f}".format)
        columns["samples"] = cells.size().map(str)
        lines[label] = {name[0].upper() + name[1:]: ", ".join(texts) for name, texts in columns.items()}
    return pd.DataFrame(lines).T.rename_axis("Fit, and true effects")


def tables(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The Monte Carlo error is that of a coverage of 95% from one interval in each sample."""
    cells = rows.groupby(["design", "effects", "fit", "groups"], sort=False)
    table = cells.mean()
    table["width"] = (table["width"] / table.pop("REML's width")).round(2)
    table["samples"] = cells.size()
    table["MC error"] = np.sqrt(95 * 5 / table["samples"]).round(1)
    return {"Coverage (%) and width over REML's, with 15, 40 and 200 groups": overview(rows)} | {
        f"Coverage (%) of default intervals, and the treatment's width over REML's: {design}": part.droplevel(
            0
        ).sort_index()
        for design, part in table.groupby("design", sort=False)
    }


def run(quick: bool, n_jobs: int, scale: float = 1.0, seed: int = SEED) -> dict[str, pd.DataFrame]:
    rows = []
    for cell in CELLS:
        if quick and cell.groups > min(TREATMENTS):
            continue
        numbers = range(1 if quick else max(round(scale * cell.samples), 1))
        for found in run_tasks(partial(one_sample, cell, seed), numbers, n_jobs=n_jobs):
            rows += found
    return tables(pd.DataFrame(rows))


if __name__ == "__main__":
    from simulations import run_scaled

    run_scaled(run, __doc__, SEED)

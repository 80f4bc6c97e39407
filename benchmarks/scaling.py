"""What ten times the size costs, in CPU time and in memory. Neither ratio should exceed twelve.

    python benchmarks/scaling.py [part of a case's name]

A case takes a scale, 1 or 10, and a scratch folder. It prepares its input and returns the work to measure.
Time is the least of three runs. Memory is the peak that Python and NumPy allocate, in a run of its own.
"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tables import markdown

import mixedrobust as mr

WRITERS = {
    "CSV": partial(pd.DataFrame.to_csv, index=False),
    "xlsx": partial(pd.DataFrame.to_excel, index=False, engine="openpyxl"),
    "Parquet": pd.DataFrame.to_parquet,
    "Stata": partial(pd.DataFrame.to_stata, write_index=False),
}


def mixed_table(rows, columns):
    """Measurements, counts, labels and padded ids in turn."""
    rng = np.random.default_rng(0)
    kinds = (
        lambda: rng.normal(size=rows).round(4),
        lambda: rng.integers(100, size=rows),
        lambda: rng.choice(["low", "middle", "high"], rows),
        lambda: np.char.zfill(rng.integers(50, size=rows).astype(str), 3),
    )
    return pd.DataFrame({f"x{j}": kinds[j % 4]() for j in range(columns)})


def reading(kind, shape, scale, folder):
    path = folder / f"table.{kind.lower()}"
    WRITERS[kind](mixed_table(*shape(scale)), path)
    return lambda: mr.read_table(path)


def influence(groups, options, scale, folder):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups * scale), 6)
    x, (level, slope) = rng.normal(size=len(g)), rng.normal(size=(2, groups * scale))
    y = level[g] + (1 + 0.5 * slope[g]) * x + rng.standard_t(5, len(g))
    return mr.fit("y ~ x + (x|g)", pd.DataFrame({"g": g, "x": x, "y": y}), **options).influence


def after_wild_rows(formula, method, scale, folder):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(200 * scale), 8)
    data = pd.DataFrame({"g": g, "half": np.arange(len(g)) % 2, "x": rng.normal(size=len(g))})
    level, slope, inner = rng.normal(size=(3, 400 * scale))
    data["y"] = (
        level[g] + 0.5 * slope[g] * data["x"] + inner[2 * g + data["half"]] + rng.standard_t(4, len(g))
    )
    fit = mr.fit(formula, data, errors=mr.StudentT(4, "row"))
    return {"check": partial(fit.check_loglik, 128), "forecast": partial(fit.forecast, data[::8])}[method]


CASES = {
    **{
        f"{method} of row-wise errors, {design}": partial(after_wild_rows, f"y ~ x + {terms}", method)
        for design, terms in {"slopes": "(x|g)", "nested": "(1|g/half)"}.items()
        for method in ("check", "forecast")
    },
    "influence, from 50 groups": partial(influence, 50, {}),
    "influence, from 1,000 groups, REML": partial(influence, 1_000, {"reml": True}),
    "influence, from 100 groups, t errors": partial(influence, 100, {"errors": "t"}),
    **{f"{kind} file, rows": partial(reading, kind, lambda scale: (5_000 * scale, 8)) for kind in WRITERS},
    **{f"{kind} file, columns": partial(reading, kind, lambda scale: (50, 400 * scale)) for kind in WRITERS},
}


def cost(work):
    """CPU seconds and peak bytes."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


def main(wanted=""):
    rows = []
    for name, case in CASES.items():
        if wanted in name:
            with tempfile.TemporaryDirectory() as folder:
                small, large = (np.array(cost(case(scale, Path(folder)))) for scale in (1, 10))
            rows.append((name, large[0], *(large / small)))
    print(markdown(pd.DataFrame(rows, columns=["Case", "Seconds", "Time ratio", "Memory ratio"])))


if __name__ == "__main__":
    main(*sys.argv[1:])

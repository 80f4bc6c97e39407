"""Time and memory beside lme4, glmmTMB, statsmodels, mixedlm-rs and glmm, in one run, as Markdown tables.

    python benchmarks/speed.py [--install] [--real FOLDER] [table ...]

The method is in timing.py. It refuses to report from a busy machine.
"""

import argparse
import compileall
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from simulated import (
    CROSSED_FORMULA,
    FORMULA,
    NESTED_FORMULA,
    simulate,
    simulate_crossed,
    simulate_discrete,
    simulate_nested,
)
from tables import markdown
from timing import in_python, side_by_side, when_quiet

import mixedrobust as mr
from mixedrobust.laws.family import DEFAULT_FAMILIES, family_options

MILLION_TARGETS = {
    "normal/normal": 0.05,
    "joint t": 0.15,
    "skew-normal/normal": 0.3,
    "joint skew-t": 0.5,
    "normal/t": 1,
    "symmetric-masses/normal": 1,
    "skew-t/t": 3,
    "normal/row-t": 3,
}
SMALL_TARGETS = {"normal/normal": 0.3, "joint skew-t": 4, "skew-t/t": 10, "select": 100}
SAME_MAXIMUM = 0.01


@cache
def options_of(family):
    """The defaults, but for eight masses, since their number would otherwise grow with the data."""
    options = family_options(family)
    fixed = {"symmetric-masses": mr.SymmetricMasses(4), "masses": mr.PointMasses(8)}
    return options | {"random": fixed.get(options["random"], options["random"])}


def fit_once(formula, data, family, **options):
    if family == "select":
        fit = mr.select(formula, data, **options).best
    else:
        fit = mr.fit(formula, data, **options_of(family), **options)
    fit.tidy()
    return fit.loglik, fit.converged


def ours(make_data, formula, family, **options):
    """A side for `side_by_side`."""
    return in_python(_prepared, make_data, formula, family, options)


def _prepared(make_data, formula, family, options):
    fit_once(FORMULA, simulate(30), "skew-normal/normal")
    return partial(fit_once, formula, make_data(), family, **options)


def alone(make_data, formula, family, rounds=1, **options):
    return side_by_side({family: ours(make_data, formula, family, **options)}, rounds)[family]


def is_maximum(run, make_data, formula, family):
    """Whether a wider search, from other starts, finds nothing higher."""
    starts = {} if family == "select" else {"starts": 30}
    return fit_once(formula, make_data(), family, seed=1, **starts)[0] < run.loglik + SAME_MAXIMUM


def beside_lme4(make_data, formula, targets, rounds, rivals=(), unchecked=()):
    sides = {"lme4": peers.lme4(formula, make_data())}
    sides |= {name: peers.python_peer(name, make_data) for name in rivals}
    runs = side_by_side(sides | {family: ours(make_data, formula, family) for family in targets}, rounds)
    base, table = runs["lme4"], []
    for name, run in runs.items():
        if name in (*sides, "normal/normal"):
            reached = run.loglik > base.loglik - SAME_MAXIMUM
        else:
            reached = name in unchecked or is_maximum(run, make_data, formula, name)
        verdict = "NO" if not (reached and run.converged) else "converged" if name in unchecked else "yes"
        table.append((name, run.seconds, run.ratio, targets.get(name), run.megabytes, verdict))
    return pd.DataFrame(table, columns=["Model", "Seconds", "× lme4", "Target", "Peak MB", "At the maximum"])


def small():
    """200 groups, 1,000 rows"""
    make_data = partial(simulate, 200, rows=(5, 5))
    return beside_lme4(make_data, FORMULA, SMALL_TARGETS, 21, ["statsmodels", "mixedlm-rs"])


def large():
    """10,000 groups, 100,000 rows"""
    targets = {"normal/normal": None, "joint skew-t": None, "skew-t/t": 2}
    return beside_lme4(partial(simulate, 10_000), FORMULA, targets, 5, ["mixedlm-rs"])


def million():
    """100,000 groups, a million rows"""
    make_data, unchecked = partial(simulate, 100_000), ["normal/row-t"]
    return beside_lme4(make_data, FORMULA, MILLION_TARGETS, 3, ["mixedlm-rs"], unchecked)


def families():
    """Every family of `select`, on 100,000 rows and on a million"""
    sizes = [partial(simulate, n_groups) for n_groups in (10_000, 100_000)]
    return pd.DataFrame(
        [growth(name, *(alone(size, FORMULA, name) for size in sizes)) for name in DEFAULT_FAMILIES]
    )


def crossed():
    """InstEval, 73,421 rows, three crossed factors"""
    formula, targets = "y ~ service + (1|s) + (1|d) + (1|dept)", {"normal/normal": 0.33, "t/normal": 2}
    return beside_lme4(peers.insteval, formula, targets, 3, unchecked=["t/normal"])


def beside_glmmtmb(name, make_data, formula, target, rounds, family=("normal/row-t", "t_family")):
    """`family` is our name for it, and glmmTMB's."""
    sides = {
        "peer": peers.glmmtmb(formula, make_data(), family[1]),
        "ours": ours(make_data, formula, family[0]),
    }
    base, run = side_by_side(sides, rounds).values()
    row = {"Data": name, "Seconds": run.seconds, "glmmTMB": base.seconds, "Ratio": run.ratio}
    return row | {"Target": target, "Peak MB": run.megabytes, "Converged": run.converged}


def rows():
    """Row-wise t errors, beside glmmTMB's t_family"""
    cases = [
        ("21 × 79 crossed", simulate_crossed, CROSSED_FORMULA, 0.4, 7),
        ("100,000 rows in 10,000 groups", partial(simulate, 10_000), FORMULA, 0.05, 1),
    ]
    return pd.DataFrame([beside_glmmtmb(*case) for case in cases])


def binary():
    """Binary data, beside glmmTMB"""
    answers = "r2 ~ Anger + Gender + btype + situ + (1|item) + (1|id)"
    cases = [
        ("toenail", partial(mr.datasets.load, "toenail"), "outcome ~ treatment*month + (1|ID)", 0.3, 9),
        ("verbagg, crossed", partial(peers.from_lme4, "VerbAgg"), answers, 0.6, 5),
    ]
    return pd.DataFrame([beside_glmmtmb(*case, ("normal/binomial", "binomial")) for case in cases])


# The family, whether it has slopes, the nodes that make glmm accurate, and the target.
DISCRETE = {
    "Binomial, intercepts": ("binomial", False, 9, 1),
    "Binomial, slopes": ("binomial", True, 7, 0.6),
    "Negative binomial": ("negative-binomial", False, 7, 1),
}


def discrete_case(n_groups, family, slopes):
    formula = f"y ~ t + x + arm + ({'1 + t' if slopes else '1'}|id)"
    return partial(simulate_discrete, n_groups, family, slopes), formula


def discrete():
    """100,000 binary rows or counts, beside glmm with enough nodes and with Laplace's method"""
    table = []
    for name, (family, slopes, nodes, target) in DISCRETE.items():
        case = discrete_case(10_000, family, slopes)
        sides = {count: peers.glmm(*case, family, count) for count in (nodes, 1)}
        base, laplace, run = side_by_side(sides | {name: ours(*case, f"normal/{family}")}, 3).values()
        times = run.seconds, base.seconds, run.ratio, target
        table.append((name, *times, base.loglik - run.loglik, laplace.seconds, laplace.loglik - run.loglik))
    columns = ["Model", "Seconds", "glmm", "Ratio", "Target", "Its loglik less ours", "Laplace", "Its error"]
    return pd.DataFrame(table, columns=columns)


def discrete_scaling():
    """The same on 100,000 rows and on a million"""
    table = []
    for name, (family, slopes, *_) in DISCRETE.items():
        cases = (discrete_case(n_groups, family, slopes) for n_groups in (10_000, 100_000))
        table.append(growth(name, *(alone(*case, f"normal/{family}") for case in cases)))
    return pd.DataFrame(table)


def growth(name, small, large):
    """A table's row, from runs on some data and on ten times as many."""
    return {
        "Model": name,
        "Seconds": small.seconds,
        "At ten times": large.seconds,
        "Ratio": large.seconds / small.seconds,
        "Peak MB there": large.megabytes,
        "Memory ratio": large.megabytes / small.megabytes,
        "Converged": small.converged and large.converged,
    }


def with_limit(n_groups):
    """A fifth of the responses lie below a detection limit."""
    data = simulate(n_groups)
    return data.assign(limit=data["y"].quantile(0.2))


def hard_scaling():
    """The models with the most integrals, on 10,000 rows and on ten times as many"""
    cases = {
        "Point masses, row-t errors": (simulate, FORMULA, "masses/row-t"),
        "Censoring, per-group t errors": (
            with_limit,
            "censored(y, left=limit) ~ t + x + arm + (1|id)",
            "normal/t",
        ),
        "t effects on three nested factors": (simulate_nested, NESTED_FORMULA, "t/normal"),
    }
    table = []
    for name, (make_data, formula, family) in cases.items():
        runs = (alone(partial(make_data, n_groups), formula, family) for n_groups in (1000, 10_000))
        table.append(growth(name, *runs))
    return pd.DataFrame(table)


def real(folder):
    """The tables for two data sets that may not be shipped here."""
    framingham, lexdec = (partial(pd.read_csv, folder / f"{name}.csv") for name in ("framingham", "lexdec"))
    yield (
        "Framingham",
        beside_lme4(framingham, "chol ~ sex + age + t + (t|subject)", SMALL_TARGETS, 21),
    )
    formula = "RT ~ Frequency + NativeLanguage + (1|Subject) + (1|Word)"
    yield "Lexical decisions", pd.DataFrame([beside_glmmtmb("lexdec", lexdec, formula, 0.3, 7)])


def with_huge_group():
    huge = simulate(1, seed=1, rows=(100_000, 100_000)).assign(id=-1)
    return pd.concat([simulate(10_000), huge], ignore_index=True)


def with_covariates():
    data = simulate(10_000)
    extra = np.random.default_rng(1).standard_normal((len(data), 46))
    data = data.join(pd.DataFrame(extra).add_prefix("z"))
    slopes = np.random.default_rng(2).normal(0, 0.4, (10_000, 3))[data["id"]]
    return data.assign(sloped=data["y"] + (slopes * data[["x", "z0", "z1"]]).sum(axis=1))


def scaling():
    """Growth from 10,000 groups of about 10 rows, as multiples of that time and peak memory"""
    wide = FORMULA + "".join(f" + z{k}" for k in range(46))
    cases = {
        "10 × the groups": (partial(simulate, 100_000), FORMULA),
        "10 × the rows in each": (partial(simulate, 10_000, rows=(60, 140)), FORMULA),
        "One more group, of 100,000 rows": (with_huge_group, FORMULA),
        "50 fixed effects": (with_covariates, wide),
        "5 random effects": (with_covariates, "sloped ~ t + x + z0 + z1 + arm + (t + x + z0 + z1|id)"),
    }
    table = {"Data": ["Base", *cases]}
    for family in ("normal/normal", "joint skew-t", "skew-t/t"):
        rounds = 3 if family == "normal/normal" else 1
        base = alone(partial(simulate, 10_000), FORMULA, family, rounds)
        table[family] = [f"{base.seconds:.2f} s, {base.megabytes:.0f} MB"]
        for make_data, formula in cases.values():
            run = alone(make_data, formula, family, rounds)
            ratios = f"{run.seconds / base.seconds:.1f}, {run.megabytes / base.megabytes:.1f}"
            table[family].append(ratios + ", not converged" * (not run.converged))
    return pd.DataFrame(table)


def serial(length):
    """Twenty series that each lack a tenth of their times."""
    data = simulate(20, rows=(length, length))
    return data.assign(step=data.groupby("id").cumcount()).sample(frac=0.9, random_state=0)


def seconds_with_ar(order, length):
    return alone(
        partial(serial, length), FORMULA, "normal/normal", 3, correlation=mr.AR(order, "step")
    ).seconds


def series():
    """Twenty long series with gaps and AR errors"""
    rows = [(f"AR({p})", *(seconds_with_ar(p, n) for n in (1000, 10_000))) for p in (1, 2)]
    table = pd.DataFrame(rows, columns=["Errors", "Seconds at length 1,000", "At 10,000"])
    return table.assign(Ratio=table.iloc[:, 2] / table.iloc[:, 1])


def imports():
    """Importing"""

    # An installed package has its bytecode compiled.
    compileall.compile_dir(mr.__path__[0], quiet=1)

    def seconds(modules):
        code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    sides = ("pandas, scipy.optimize, formulaic", "mixedrobust")
    runs = when_quiet(lambda: [[seconds(modules) for modules in sides] for _ in range(5)])
    table = pd.DataFrame({"Modules": sides, "Seconds": np.median(runs, axis=0)})
    return table.assign(Ratio=table["Seconds"] / table["Seconds"].iloc[0])


def main():
    tables = (
        small,
        large,
        million,
        crossed,
        rows,
        binary,
        discrete,
        discrete_scaling,
        scaling,
        hard_scaling,
        series,
        imports,
        families,
    )
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(parts)}; all by default, unless --real is given"
    )
    parser.add_argument("--real", type=Path, help="a folder with framingham.csv and lexdec.csv")
    parser.add_argument("--install", action="store_true", help="install missing peers with apt-get and pip")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown table {unknown.pop()}; choose from {', '.join(parts)}")
    peers.find(arguments.install)
    for title, table in real(arguments.real) if arguments.real else ():
        print(f"### {title}\n\n{markdown(table)}\n", flush=True)
    for name in arguments.parts or (() if arguments.real else parts):
        print(f"### {parts[name].__doc__}\n\n{markdown(parts[name]())}\n", flush=True)


if __name__ == "__main__":
    main()

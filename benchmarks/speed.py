"""Time and memory beside lme4, glmmTMB, statsmodels, mixedlm-rs and glmm, in one run, as Markdown tables.

    python benchmarks/speed.py [--install] [--real FOLDER] [table ...]

Every fit runs in a process of its own, after a small fit that loads the libraries.
"""

import argparse
import compileall
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median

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
}
SMALL_TARGETS = {"normal/normal": 0.3, "joint skew-t": 4, "skew-t/t": 15, "select": 200}
SAME_MAXIMUM = 0.01


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    # The kernel's count for the process itself; getrusage would inherit the parent's peak.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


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


def ours(make_data, formula, family, repeats=1, check=False):
    """Seconds, peak megabytes, the log-likelihood, and whether that is the maximum."""
    fit_once(FORMULA, simulate(30), "skew-normal/normal")
    data, seconds = make_data(), []
    for number in range(repeats):
        start = time.perf_counter()
        loglik, converged = fit_once(formula, data, family)
        seconds.append(time.perf_counter() - start)
        if number == 0:
            peak = peak_megabytes()
    if check and family != "normal/normal":
        starts = {} if family == "select" else {"starts": 30}
        converged &= fit_once(formula, data, family, seed=1, **starts)[0] < loglik + SAME_MAXIMUM
    return median(seconds), peak, loglik, converged


def python_peer(name, make_data, repeats):
    peers.python_peer(name, simulate(30))
    data = make_data()
    runs = [peers.python_peer(name, data) for _ in range(repeats)]
    return median(seconds for seconds, _ in runs), peak_megabytes(), runs[0][1], True


def beside_lme4(make_data, formula, targets, rivals=(), repeats=1, unchecked=()):
    base, best = peers.lme4(formula, make_data(), repeats)
    rows = [("lme4", base, 1.0, None, None, "yes")]
    runs = [(name, None, (python_peer, name, make_data, repeats)) for name in rivals]
    for family, target in targets.items():
        runs_of_ours = {"select": 1, "normal/normal": max(repeats, 3)}.get(family, repeats)
        runs.append(
            (
                family,
                target,
                (ours, make_data, formula, family, runs_of_ours, family not in unchecked),
            )
        )
    for name, target, call in runs:
        seconds, peak, loglik, reached = isolated(*call)
        if name in (*rivals, "normal/normal"):
            reached &= loglik > best - SAME_MAXIMUM
        verdict = "NO" if not reached else "converged" if name in unchecked else "yes"
        rows.append((name, seconds, seconds / base, target, round(peak), verdict))
    return pd.DataFrame(rows, columns=["Model", "Seconds", "× lme4", "Target", "Peak MB", "At the maximum"])


def million():
    """100,000 groups, a million rows"""
    return beside_lme4(partial(simulate, 100_000), FORMULA, MILLION_TARGETS, ["mixedlm-rs"])


def memory():
    """Every other family of `select`, on a million rows"""
    names = [name for name in DEFAULT_FAMILIES if name not in MILLION_TARGETS]
    rows = [(name, *isolated(ours, partial(simulate, 100_000), FORMULA, name)) for name in names]
    return pd.DataFrame(rows, columns=["Model", "Seconds", "Peak MB", "Log-likelihood", "Converged"])


def large():
    """10,000 groups, 100,000 rows"""
    targets = {"normal/normal": None, "joint skew-t": None, "skew-t/t": 2}
    return beside_lme4(partial(simulate, 10_000), FORMULA, targets, ["statsmodels", "mixedlm-rs"])


def small():
    """200 groups, 1,000 rows"""
    return beside_lme4(
        partial(simulate, 200, rows=(5, 5)), FORMULA, SMALL_TARGETS, ["statsmodels", "mixedlm-rs"], 7
    )


def crossed():
    """InstEval, 73,421 rows, three crossed factors"""
    formula = "y ~ service + (1|s) + (1|d) + (1|dept)"
    return beside_lme4(
        peers.insteval, formula, {"normal/normal": 0.33, "t/normal": 6}, unchecked=["t/normal"]
    )


def beside_glmmtmb(name, make_data, formula, target, repeats, family=("normal/row-t", "t_family")):
    """`family` is our name for it, and glmmTMB's."""
    base, _ = peers.glmmtmb(formula, make_data(), repeats, family[1])
    seconds, peak, _, converged = isolated(ours, make_data, formula, family[0], repeats)
    row = {"Data": name, "Seconds": seconds, "glmmTMB": base, "Ratio": seconds / base, "Target": target}
    return row | {"Peak MB": round(peak), "Converged": converged}


def rows():
    """Row-wise t errors, beside glmmTMB's t_family"""
    cases = [
        ("21 × 79 crossed", simulate_crossed, CROSSED_FORMULA, 0.4, 3),
        ("100,000 rows in 10,000 groups", partial(simulate, 10_000), FORMULA, 0.05, 1),
    ]
    return pd.DataFrame([beside_glmmtmb(*case) for case in cases])


def million_rows():
    """Row-wise t errors on a million rows, beside lme4's normal fit"""
    family = "normal/row-t"
    return beside_lme4(partial(simulate, 100_000), FORMULA, {family: 3}, unchecked=[family])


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


def with_glmm(make_data, formula, family, nodes):
    peers.glmm(formula, simulate_discrete(30, family), family, nodes)
    runs = [peers.glmm(formula, make_data(), family, nodes) for _ in range(3)]
    return median(seconds for seconds, _ in runs), runs[0][1]


def discrete():
    """100,000 binary rows or counts, beside glmm with enough nodes and with Laplace's method"""
    table = []
    for name, (family, slopes, nodes, target) in DISCRETE.items():
        case = discrete_case(10_000, family, slopes)
        seconds, _, loglik, _ = isolated(ours, *case, f"normal/{family}", 3)
        (base, theirs), (quick, laplace) = (isolated(with_glmm, *case, family, n) for n in (nodes, 1))
        table.append((name, seconds, base, seconds / base, target, theirs - loglik, quick, laplace - loglik))
    columns = ["Model", "Seconds", "glmm", "Ratio", "Target", "Its loglik less ours", "Laplace", "Its error"]
    return pd.DataFrame(table, columns=columns)


def discrete_scaling():
    """The same on 100,000 rows and on a million"""
    table = []
    for name, (family, slopes, *_) in DISCRETE.items():
        cases = (discrete_case(n_groups, family, slopes) for n_groups in (10_000, 100_000))
        table.append(growth(name, *(isolated(ours, *case, f"normal/{family}") for case in cases)))
    return pd.DataFrame(table)


def growth(name, small, large):
    """A table's row, from the results of `ours` on some data and on ten times as many."""
    (seconds, peak, _, first), (longer, higher, _, second) = small, large
    times = {"Model": name, "Seconds": seconds, "At ten times": longer, "Ratio": longer / seconds}
    return times | {
        "Peak MB there": round(higher),
        "Memory ratio": higher / peak,
        "Converged": first and second,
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
        runs = (isolated(ours, partial(make_data, n_groups), formula, family) for n_groups in (1000, 10_000))
        table.append(growth(name, *runs))
    return pd.DataFrame(table)


def real(folder):
    """The tables for two data sets that may not be shipped here."""
    framingham, lexdec = (partial(pd.read_csv, folder / f"{name}.csv") for name in ("framingham", "lexdec"))
    yield (
        "Framingham",
        beside_lme4(framingham, "chol ~ sex + age + t + (t|subject)", SMALL_TARGETS, repeats=7),
    )
    formula = "RT ~ Frequency + NativeLanguage + (1|Subject) + (1|Word)"
    yield "Lexical decisions", pd.DataFrame([beside_glmmtmb("lexdec", lexdec, formula, 0.3, 3)])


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
        repeats = 3 if family == "normal/normal" else 1
        base, memory, *_ = isolated(ours, partial(simulate, 10_000), FORMULA, family, repeats)
        table[family] = [f"{base:.2f} s, {memory:.0f} MB"]
        for make_data, formula in cases.values():
            seconds, peak, _, converged = isolated(ours, make_data, formula, family, repeats)
            table[family].append(
                f"{seconds / base:.1f}, {peak / memory:.1f}" + ", not converged" * (not converged)
            )
    return pd.DataFrame(table)


def serial(length):
    """Twenty series that each lack a tenth of their times."""
    data = simulate(20, rows=(length, length))
    return data.assign(step=data.groupby("id").cumcount()).sample(frac=0.9, random_state=0)


def seconds_with_ar(order, length):
    fit_once(FORMULA, serial(20), "normal/normal", correlation=mr.AR(order, "step"))
    data, start = serial(length), time.perf_counter()
    fit_once(FORMULA, data, "normal/normal", correlation=mr.AR(order, "step"))
    return time.perf_counter() - start


def series():
    """Twenty long series with gaps and AR errors"""
    rows = [(f"AR({p})", *(isolated(seconds_with_ar, p, n) for n in (1000, 10_000))) for p in (1, 2)]
    table = pd.DataFrame(rows, columns=["Errors", "Seconds at length 1,000", "At 10,000"])
    return table.assign(Ratio=table.iloc[:, 2] / table.iloc[:, 1])


def imports():
    """Importing"""

    # An installed package has its bytecode compiled.
    compileall.compile_dir(mr.__path__[0], quiet=1)

    def seconds(modules):
        code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
        return median(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))

    found = {modules: seconds(modules) for modules in ("pandas, scipy.optimize, formulaic", "mixedrobust")}
    table = pd.DataFrame({"Modules": list(found), "Seconds": list(found.values())})
    return table.assign(Ratio=table["Seconds"] / table["Seconds"].iloc[0])


def main():
    tables = (
        small,
        large,
        million,
        crossed,
        rows,
        million_rows,
        binary,
        discrete,
        discrete_scaling,
        scaling,
        hard_scaling,
        series,
        imports,
        memory,
    )
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--real", type=Path, help="a folder with framingham.csv and lexdec.csv")
    parser.add_argument("--install", action="store_true", help="install missing peers with apt-get and pip")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown table {unknown.pop()}; choose from {', '.join(parts)}")
    peers.find(arguments.install)
    for title, table in real(arguments.real) if arguments.real else ():
        print(f"### {title}\n\n{markdown(table)}\n", flush=True)
    for name in arguments.parts or parts:
        print(f"### {parts[name].__doc__}\n\n{markdown(parts[name]())}\n", flush=True)


if __name__ == "__main__":
    main()

"""Every family on data from itself: bias, coverage, convergence, what `select` finds, and the skewness test.

Groups have five rows at t = -1 to 1, and half of them are treated. Effects have 6 df where they are heavy
tailed and errors 4; joint families have 5. Only `select` is not told the true number of masses.
"""

import warnings

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.family import DEFAULT_FAMILIES, family_options
from mixedrobust.laws.masses import Discrete
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.parallel import run_tasks, seeds

SEED, ROWS = 2026, 5
SAMPLES = {30: 200, 200: 300}
SELECT_SAMPLES, TEST_SAMPLES = 12, 2000
BETA = {"Intercept": 2.0, "t": 1.0, "treated": 0.5}
TERMS = [*BETA, "sd(Intercept|id)", "sd(t|id)", "sigma"]
FAMILIES = DEFAULT_FAMILIES[:14]  # those of the four papers
MASSES = {
    "symmetric-masses": (mr.SymmetricMasses(2), [[-3, -1], [-1, 1], [1, -1], [3, 1]], [0.2, 0.3, 0.3, 0.2]),
    "masses": (mr.PointMasses(3), [[-2, 0.5], [0.7, -1.5], [3.95, 1]], [0.5, 0.3, 0.2]),
}


def true_law(family, q):
    """The distribution of the effects, and the df of the errors."""
    options = family_options(family)
    error_df = 5.0 if options["joint"] else 4.0 if options["errors"] == "t" else np.inf
    if options["random"] in MASSES:
        _, points, weights = MASSES[options["random"]]
        return Discrete(np.array(points, float)[:, :q], np.array(weights)), error_df
    df = 5.0 if options["joint"] else 6.0 if options["random"].endswith("t") else np.inf
    skewed = options["random"].startswith("skew")
    skew, root = (
        np.array([2.5, 0.6])[:q] * skewed,
        np.array([[0.7 if skewed else 1.5, 0], [0.2, 0.8]])[:q, :q],
    )
    return Continuous(-Continuous(np.zeros(q), skew, root, Gamma(df)).mean, skew, root, Gamma(df)), error_df


def draw(family, n_groups, q, seed):
    rng, (law, error_df) = np.random.default_rng(seed), true_law(family, q)
    mixing = Gamma(error_df).draw(n_groups, rng)
    effects = law.sample(n_groups, rng, mixing if family.startswith("joint") else None)
    group, t = np.repeat(np.arange(n_groups), ROWS), np.tile(np.linspace(-1, 1, ROWS), n_groups)
    X = np.column_stack([np.ones(len(t)), t, group % 2])
    errors = rng.standard_normal(len(t)) / np.sqrt(mixing[group])
    y = X @ list(BETA.values()) + (X[:, :q] * effects[group]).sum(axis=1) + errors
    return pd.DataFrame({"y": y, "t": t, "treated": group % 2, "id": group})


def estimate(task):
    """Each term's error and whether its interval covers, then whether the fit converged."""
    family, n_groups, seed = task
    options = family_options(family)
    options["random"] = MASSES.get(options["random"], [options["random"]])[0]
    truth = [*BETA.values(), *np.sqrt(np.diag(true_law(family, 2)[0].cov)), 1.0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.ConvergenceWarning)
        try:
            fit = mr.fit("y ~ t + treated + (t|id)", draw(family, n_groups, 2, seed), **options)
            table = fit.tidy("all").loc[TERMS]
        except mr.MixedRobustError:
            return np.r_[np.full(len(TERMS), np.nan), np.zeros(len(TERMS) + 1)]
    covered = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
    return np.r_[table["estimate"] - truth, covered, fit.converged]


def choose(task):
    family, seed = task
    return mr.select("y ~ t + treated + (1|id)", draw(family, 200, 1, seed), families=FAMILIES).best.family


def skewness_p_value(task):
    n_groups, seed = task
    return (
        mr.fit("y ~ t + treated + (t|id)", draw("normal/normal", n_groups, 2, seed)).skewness_test().p_value
    )


def share(hits):
    hits = np.asarray(hits, float)
    return f"{100 * hits.mean():.1f} ({100 * hits.std() / np.sqrt(len(hits)):.1f})"


def bias(errors):
    finite = errors[np.isfinite(errors)]
    return f"{finite.mean():.3f} ({finite.std() / np.sqrt(len(finite)):.3f})" if len(finite) else ""


def by_family(function, families, n, stream, extra, n_jobs):
    roots = seeds(np.random.SeedSequence([SEED, stream]), len(FAMILIES))
    roots = dict(zip(FAMILIES, roots, strict=True))
    # Families alternate, so that every batch of tasks costs about the same.
    tasks = [(f, *extra, s) for row in zip(*(seeds(roots[f], n) for f in families), strict=True)
             for f, s in zip(families, row, strict=True)]  # fmt: skip
    found = run_tasks(function, tasks, n_jobs=n_jobs, label=function.__name__)
    return {family: np.array(found[i :: len(families)]) for i, family in enumerate(families)}


def estimation_tables(n_groups, n, families, n_jobs):
    found, k = by_family(estimate, families, n, n_groups, [n_groups], n_jobs), len(TERMS)
    biases = [
        [f, *map(bias, rows[:, :k].T), int(np.isinf(rows[:, :k]).any(1).sum())] for f, rows in found.items()
    ]
    coverage = [[f, *map(share, rows[:, k:-1].T), int((rows[:, -1] == 0).sum())] for f, rows in found.items()]
    where = f"{n_groups} groups, {n} samples"
    return {
        f"Bias, {where}": pd.DataFrame(biases, columns=["Family", *TERMS, "Infinite SD"]),
        f"Coverage (%) of default 95% intervals, {where}": pd.DataFrame(
            coverage, columns=["Family", *TERMS, "Not converged"]
        ),
    }


def selection_table(n, families, n_jobs):
    rows = []
    for family, chosen in by_family(choose, families, n, 1, [], n_jobs).items():
        others = pd.Series(chosen[chosen != family]).value_counts().head(2)
        rows.append([family, share(chosen == family), ", ".join(f"{f} ({k})" for f, k in others.items())])
    table = pd.DataFrame(rows, columns=["True family", "Found (%)", "Chosen instead (times)"])
    return {f"What select finds by BIC, random intercepts, 200 groups, {n} samples": table}


def skewness_table(n, n_jobs):
    rows = []
    for n_groups in SAMPLES:
        tasks = [(n_groups, s) for s in seeds(np.random.SeedSequence([SEED, 2, n_groups]), n)]
        p = np.array(run_tasks(skewness_p_value, tasks, n_jobs=n_jobs, label="Skewness test"))
        rows.append([n_groups, *(share(p < level) for level in (0.01, 0.05, 0.1))])
    table = pd.DataFrame(rows, columns=["Groups", "At 1%", "At 5%", "At 10%"])
    return {f"Size (%) of the score test for skewness, {n} normal samples": table}


def run(quick, n_jobs=None):
    """The study's tables by title."""
    families, tables = list(FAMILIES), {}
    for n_groups, n in SAMPLES.items():
        tables |= estimation_tables(n_groups, 1 if quick else n, families, n_jobs)
    tables |= (
        selection_table(1, ["normal/t"], n_jobs)
        if quick
        else selection_table(SELECT_SAMPLES, families, n_jobs)
    )
    return tables | skewness_table(10 if quick else TEST_SAMPLES, n_jobs)

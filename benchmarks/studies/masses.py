"""Symmetric against free point masses, in scenarios S1 to S6 of Nguyen and McLachlan (2016).

One cell comes from each of the paper's Tables 1 to 6: 50 subjects, 50 rows each, and g = 3. That is three
pairs, so six masses, for the symmetric law, and three masses for the free one. S5 and S6 are skewed.
The paper counts the free masses' mean twice, so 4 is taken off its AIC for them.
"""

import warnings

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.parallel import run_tasks, seeds

from .forecasts import with_error
from .mixture import as_table

SEED, SUBJECTS, ROWS, SIZE = 2016, 50, 50, 3
QUICK_SAMPLES, FULL_SAMPLES = 2, 160
LAWS = {"symmetric": mr.SymmetricMasses(SIZE), "free": mr.PointMasses(SIZE)}
TERMS = ("β₁", "β₂", "σ²", "V₁₁", "V₁₂", "V₂₂")
# The variance of either effect, and their covariance.
MOMENTS = {
    "S1": (1 / 3, 0),
    "S2": (1, 0),
    "S3": (4 / 3, -1),
    "S4": (5 / 4, -1),
    "S5": (7 / 18, 0),
    "S6": (17 / 48, 0),
}
OVERCOUNT = {"symmetric": 0, "free": 4}
# The paper's mean absolute errors in the order of TERMS, and then its mean AIC as printed.
PAPER = {
    ("S1", "symmetric"): (0.0695, 0.0807, 0.0348, 0.0403, 0.0453, 0.0640, 7353.49),
    ("S1", "free"): (0.0658, 0.0740, 0.1090, 0.0590, 0.0469, 0.2110, 7475.32),
    ("S2", "symmetric"): (0.1880, 0.1680, 0.2020, 0.1730, 0.1320, 0.3350, 7743.67),
    ("S2", "free"): (0.1130, 0.1170, 0.4370, 0.2360, 0.1380, 0.7500, 8118.61),
    ("S3", "symmetric"): (0.0782, 0.0883, 0.1050, 0.1480, 0.1130, 0.2150, 7490.64),
    ("S3", "free"): (0.1330, 0.1380, 0.2690, 0.2230, 0.1100, 0.3550, 7694.62),
    ("S4", "symmetric"): (0.0986, 0.0811, 0.0928, 0.1360, 0.0995, 0.1900, 7488.84),
    ("S4", "free"): (0.1290, 0.1360, 0.2150, 0.1850, 0.0950, 0.2750, 7693.69),
    ("S5", "symmetric"): (0.1092, 0.1110, 0.0529, 0.0601, 0.0553, 0.0958, 7404.58),
    ("S5", "free"): (0.0692, 0.0785, 0.1435, 0.0651, 0.0563, 0.2259, 7550.29),
    ("S6", "symmetric"): (0.1516, 0.1283, 0.0622, 0.1084, 0.0506, 0.1275, 7410.62),
    ("S6", "free"): (0.0674, 0.0714, 0.1494, 0.1150, 0.0538, 0.2466, 7548.14),
}


def draw_effects(scenario: str, rng: np.random.Generator) -> np.ndarray:
    """Subjects by (intercept, slope), with mean zero."""
    shape = (SUBJECTS, 2)
    if scenario == "S5":
        return rng.triangular(-1, 0, 2, shape) - 1 / 3
    if scenario == "S6":
        return rng.choice([1 / 2, -1 / 3], shape) * rng.standard_exponential(shape) - 1 / 12
    spread = rng.uniform(-1, 1, shape) if scenario in ("S1", "S3") else rng.standard_normal(shape)
    if scenario in ("S1", "S2"):
        return spread
    centres = rng.choice([-1, 1], (SUBJECTS, 1)) * [1, -1]
    return centres + (spread if scenario == "S3" else spread / 2)


def draw(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    subject = np.arange(SUBJECTS).repeat(ROWS)
    intercept, slope = draw_effects(scenario, rng)[subject].T
    x = rng.uniform(-1, 1, len(subject))
    return pd.DataFrame({"id": subject, "x": x, "y": rng.normal(intercept + slope * x)})


def replicate(task: tuple[str, np.random.SeedSequence]) -> np.ndarray:
    """LAWS × (the absolute error of each of TERMS, AIC, whether the fit converged) for one sample."""
    scenario, seed = task
    data = draw(scenario, np.random.default_rng(seed))
    variance, covariance = MOMENTS[scenario]
    truth = np.array([0, 0, 1, variance, covariance, variance])
    outcome = []
    for law in LAWS.values():
        with warnings.catch_warnings():
            # A fit that did not converge is counted, and still scored.
            warnings.simplefilter("ignore", mr.ConvergenceWarning)
            fit = mr.fit("y ~ x + (x|id)", data, random=law)
        estimates = [*fit.fixef(), fit.sigma**2, *fit.random["id"].cov[np.triu_indices(2)]]
        outcome.append([*abs(estimates - truth), fit.aic, fit.converged])
    return np.array(outcome)


def run(quick: bool, n_jobs: int | None = None) -> dict[str, pd.DataFrame]:
    """The study's tables by title."""
    n = QUICK_SAMPLES if quick else FULL_SAMPLES
    roots = seeds(SEED, len(MOMENTS))
    tasks = [(name, seed) for name, root in zip(MOMENTS, roots, strict=True) for seed in seeds(root, n)]
    outcomes = np.array(run_tasks(replicate, tasks, n_jobs=n_jobs, label="Point masses"))

    errors: dict[tuple[str, ...], dict] = {}
    criteria = {}
    for scenario, outcome in zip(MOMENTS, np.split(outcomes, len(MOMENTS)), strict=True):
        for law, (*absolute, aic, converged) in zip(LAWS, outcome.transpose(1, 2, 0), strict=True):
            *printed, printed_aic = PAPER[scenario, law]
            for term, ours, theirs in zip(TERMS, absolute, printed, strict=True):
                row = errors.setdefault((scenario, term), {})
                row |= with_error(law, 100 * ours) | {f"paper's {law}": 100 * theirs}
            criteria[scenario, law] = with_error("AIC", aic) | {
                "paper's AIC": printed_aic - OVERCOUNT[law],
                "not converged": int(n - converged.sum()),
            }
    title = f"Mean absolute error, times 100, of {SIZE} symmetric pairs and {SIZE} free masses in {n} samples"
    return {
        title: as_table(errors, "scenario", "term"),
        f"Mean AIC, and fits of {n} that did not converge": as_table(criteria, "scenario", "masses"),
    }

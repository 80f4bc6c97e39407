"""Small awkward problems at arbitrary parameters, for checks of the likelihoods themselves."""

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.laws.family import DEFAULT_FAMILIES, choose_family, family_options
from mixedrobust.model import build_model, choose_controls

# Those whose mixing laws are all gamma, and whose errors mix by group: the papers' families.
GAMMA_FAMILIES = DEFAULT_FAMILIES[:14]
OTHER_MIXINGS = [
    *("joint slash", "joint skew-slash", "joint contaminated", "joint skew-contaminated"),
    *("skew-slash/normal", "normal/slash", "skew-contaminated/t", "skew-t/contaminated", "slash/slash"),
    *("masses/slash", "symmetric-masses/contaminated"),
]
GROUP_FAMILIES = [*GAMMA_FAMILIES, *OTHER_MIXINGS]
MASS_FAMILIES = [family for family in GROUP_FAMILIES if "masses" in family]
SCALE_MIXTURE_FAMILIES = [
    family for family in GROUP_FAMILIES if family not in {"normal/normal", *MASS_FAMILIES}
]
EFFECTS = ["1", "0 + t", "t + x", "t + x + arm"]
STRUCTURES = {
    "plain": {},
    "dispersion": {"dispersion": "~ x + arm", "weights": "w"},
    "AR(1)": {"correlation": mr.AR(1, "day")},
    "AR(3) with dispersion": {"correlation": mr.AR(3, "day"), "dispersion": "~ x", "weights": "w"},
    "continuous AR": {"correlation": mr.ContinuousAR("t")},
}


def awkward_data(seed=0, sizes=(1, 2, 3, 5, 8, 8, 4, 12, 6, 7)):
    """Unequal groups in shuffled rows, with gaps in time, an outlying group and a noisy one."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    day = np.concatenate([np.cumsum(rng.choice([1, 1, 1, 2, 4], n)) for n in sizes])
    frame = pd.DataFrame({"g": group, "day": day, "t": day / 6 + rng.uniform(0, 0.1, len(day))})
    frame["x"], frame["w"] = rng.standard_normal(len(day)), rng.uniform(0.5, 2, len(day))
    frame["arm"] = rng.choice(["a", "b"], len(day))
    noise = rng.standard_normal(len(day)) * np.where(group == 4, 5, 1)
    frame["y"] = 3 + frame["t"] + rng.standard_normal(len(sizes))[group] + 8 * (group == 3) + noise
    return frame.sample(frac=1, random_state=seed)


def problem(family, effects="t", seed=0, data=None, **options):
    """A model, its likelihood, and a θ inside every bound."""
    if isinstance(family, str):
        family = choose_family(**family_options(family))
    data = awkward_data(seed) if data is None else data
    model = build_model(f"y ~ t + x + ({effects}|g)", data, family, choose_controls(), **options)
    masses = family.masses
    likelihood = model.integrator(
        model.problem, model.family, 0 if masses is None else 3 * (1 + masses._mirrored)
    )
    rng = np.random.default_rng(seed + 1)
    theta = rng.normal(0, 0.35, len(likelihood.lower))
    theta[likelihood.log_sigma] = -0.6
    for block, factor in zip(likelihood.mixings, rng.uniform(0.35, 2.6, 9), strict=False):
        theta[block.place] = block.starts[0] * factor
    theta[likelihood.tails] = np.minimum(theta[likelihood.tails], 0.45)
    return model, likelihood, np.clip(theta, likelihood.lower, likelihood.upper)


def exchangeable_problem(family):
    """A likelihood and a θ with exchangeable errors, which leave no room for a random intercept."""
    _, likelihood, theta = problem(family, "0 + t", correlation=mr.Exchangeable())
    theta[likelihood.structure] = 0.3
    return likelihood, theta


def problem_at_the_normal_limit(family, limits):
    """A likelihood, and a θ at which the mixing laws with these numbers are normal."""
    _, likelihood, theta = problem(family)
    theta[likelihood.log_sigma] = 0.3
    for number in limits:
        theta = likelihood.mixings[number].at_limit(theta)
    return likelihood, theta


def error_covariance(model, parameters, rows):
    """One group's Σ from the textbook definitions, with nothing shared with the whitening."""
    from statsmodels.tsa.arima_process import arma_acf

    design, C = model.design, np.eye(len(rows))
    if model.correlation is not None:
        phi = model.correlation._holding(parameters.correlation).phi
        if isinstance(model.correlation, mr.Exchangeable):
            C = np.where(C == 1, 1, phi[0])
        else:
            lags = np.abs(np.subtract.outer(design.time[rows], design.time[rows]))
            stepped = isinstance(model.correlation, mr.AR)
            C = arma_acf(np.r_[1, -phi], [1], 99)[lags.astype(int)] if stepped else phi[0] ** lags
    D = np.ones((len(design.y), 1)) if design.D is None else design.D
    sd = np.exp(D[rows] @ parameters.dispersion)
    if design.weights is not None:
        sd = sd / np.sqrt(design.weights[rows])
    return C * np.outer(sd, sd)

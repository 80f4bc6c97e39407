"""Small awkward problems with wild or censored rows, for the integrators that read single rows."""

import numpy as np
import pandas as pd

import mixedrobust as mr
from mixedrobust.model.options import model_from
from tests.integrators.problems import awkward_data

DATA = awkward_data().assign(
    low=lambda d: np.select(
        [d["y"] < 2.5, d["day"] % 5 == 0], [-np.inf, d["y"] - 0.4], d["y"].clip(upper=13)
    ),
    high=lambda d: np.select(
        [d["y"] > 13, d["day"] % 5 == 0], [np.inf, d["y"].clip(2.5) + 0.3], d["y"].clip(2.5)
    ),
    wild=lambda d: d["y"].mask(d.index.isin([1, 20]), 300),
    h=lambda d: d["day"] % 4,
)
CENSORED = "interval(low, high)"


def growth(seed, n_groups, q, size=6, wild=0.0):
    """Groups with the first q of an intercept and slopes in t and x. Errors are t, and a share are wild."""
    rng, g = np.random.default_rng(seed), np.arange(n_groups).repeat(size)
    t, x = np.tile(np.linspace(-1, 1, size), n_groups), rng.normal(size=len(g))
    effects = (np.array([np.ones(len(g)), t, x]).T * rng.normal(0, (1.5, 1.0, 0.8), (n_groups, 3))[g])[:, :q]
    errors = 0.5 * rng.standard_t(4, len(g)) + rng.normal(0, 15, len(g)) * (rng.random(len(g)) < wild)
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": 1 + t + effects.sum(1) + errors})


def at_some_point(formula, data=DATA, integrator=None, **options):
    model = model_from(formula, data, options, None)
    likelihood = (integrator or model.integrator)(model.problem, model.family, 3 * model.family.discrete)
    theta = np.random.default_rng(1).normal(0, 0.1, len(likelihood.lower))
    unit = likelihood.coordinates.unit
    theta[likelihood.beta] = likelihood.coordinates.beta_from_data(np.array([3.2, 1.0]))
    theta[likelihood.effects] = (0.8 + 5 * theta[likelihood.effects]) / unit
    theta[likelihood.log_sigma] = np.log(1.3 / unit)
    for block in likelihood.mixings:
        theta[block.place] = block.starts[0] * 1.3
    return model, likelihood, np.clip(theta, likelihood.lower, likelihood.upper)


ONE_EFFECT = {
    "wild rows": ("wild", {"errors": "row-t"}),
    "both heavy": ("wild", {"random": "skew-t", "errors": "row-slash"}),
    "contaminated": ("y", {"random": "skew-contaminated", "errors": "row-contaminated"}),
    "censored": (CENSORED, {"random": "skew-normal", "dispersion": "~ x", "weights": "w"}),
    "censored t": (CENSORED, {"random": "slash", "errors": "row-t"}),
    "per group": (CENSORED, {"errors": "t", "weights": "w"}),
    "joint": (CENSORED, {"random": "skew-slash", "errors": "slash", "joint": True}),
    "joint contaminated": (
        CENSORED,
        {"random": "skew-contaminated", "errors": "contaminated", "joint": True},
    ),
    "masses": ("wild", {"random": "masses", "errors": "row-t", "dispersion": "~ arm"}),
    "censored masses": (CENSORED, {"random": "masses", "errors": "contaminated"}),
}


def assert_wild_rows_leave_the_estimates(terms, size):
    data, formula = mr.datasets.load("sleepstudy"), f"Reaction ~ Days + {terms}"
    wild = data.assign(Reaction=data["Reaction"].mask(data.index % 40 == 7, size * data["Reaction"]))
    clean, robust = (mr.fit(formula, rows, errors="row-t") for rows in (data, wild))
    errors = clean.tidy()["std_error"]
    assert robust.converged
    assert (np.abs(robust.fixef() - clean.fixef()) < errors).all()
    assert (robust.tidy()["std_error"] < 1.6 * errors).all()

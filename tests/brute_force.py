"""Models with one random intercept, integrated on plain grids from their definitions.

The integrals read a result only through its public attributes, and share no code with the package.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats


def mixing_grid(law):
    """Values of W, and their probabilities."""
    kind = law.name.removeprefix("skew-")
    if kind == "contaminated":
        return np.array([law.precision, 1]), np.array([law.share, 1 - law.share])
    if kind == "lognormal-mixture":
        x, weights = special.roots_hermitenorm(40)
        return np.exp(np.sqrt(law.spread) * x), weights / weights.sum()
    if np.isinf(law.df):
        return np.ones(1), np.ones(1)
    if kind == "slash":
        x, weights = special.roots_sh_legendre(70)
        x = 30 * x
        return np.exp(-x / law.df), 30 * weights * np.exp(-x)
    w = np.exp(np.linspace(-50 / law.df - 2, 4, 130))
    weights = w * stats.gamma.pdf(w, law.df / 2, scale=2 / law.df)
    return w, weights / weights.sum()


@dataclass
class Group:
    """`probability` is the posterior over values of the effect × values of the errors' W."""

    loglik: float
    b: np.ndarray
    probability: np.ndarray
    error_sd: np.ndarray

    @property
    def mean(self):
        return self.b @ self.probability.sum(1)

    @property
    def variance(self):
        return (self.b - self.mean) ** 2 @ self.probability.sum(1)

    def quantile(self, p):
        """Of a further row's effect and error."""

        def excess(x):
            return (self.probability * special.ndtr((x - self.b[:, None]) / self.error_sd)).sum() - p

        return optimize.brentq(excess, -1e4, 1e4)


def group(residuals, effects, errors, sigma, joint=False):
    """One group's residuals from Xβ, under fitted laws."""
    w_e, p_e = mixing_grid(errors)
    if hasattr(effects, "points"):
        b, prior = effects.points[:, 0], effects.weights[:, None] * p_e
    else:
        (w_b, p_b), scale = mixing_grid(effects), np.sqrt(effects.scale[0, 0])
        u, step = np.linspace(-9, 9, 501, retstep=True)
        b, cell = scale * np.sinh(u), scale * np.cosh(u) * step
        z = (b - effects.location[0])[:, None] * np.sqrt(w_b) / scale
        slant = special.ndtr(z * getattr(effects, "shape", [0])[0])
        given = 2 * np.exp(-0.5 * z * z) * slant * np.sqrt(w_b / (2 * np.pi)) / scale * cell[:, None]
        prior = given * p_b if joint else np.outer(given @ p_b, p_e)
    sd = sigma / np.sqrt(w_e)
    z = (np.asarray(residuals)[:, None, None] - b[:, None]) / sd
    rows = np.exp(-0.5 * z * z) / (np.sqrt(2 * np.pi) * sd)
    terms = prior * ((rows @ p_e).prod(0)[:, None] if getattr(errors, "per", "") == "row" else rows.prod(0))
    return Group(np.log(terms.sum()), b, terms / terms.sum(), sd)


def groups(fit, data, response):
    """Each level's `Group`, in the order of `ranef`."""
    ((factor, effects),) = fit.random.items()
    residuals = (data[response] - fit.predict(data, population=True)).groupby(data[factor], observed=True)
    laws = effects, fit.errors, fit.sigma, fit.family.startswith("joint")
    return [group(residuals.get_group(level), *laws) for level in fit.ranef()[factor].index]


def at_known_parameters(result):
    """The result without the allowance that forecasts make for the estimates' own error."""
    known, curvature = copy(result), result._fit.curvature
    vars(known)["_fit"] = copy(result._fit)
    vars(known._fit)["curvature"] = replace(curvature, root=0 * curvature.root)
    return known

"""The choice of estimator, behind the checks that there are two components to estimate."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.errors import ModelError
from mixedrobust.mixture.comparators import fit_multinomial, fit_normal
from mixedrobust.mixture.empirical import fit_empirical
from mixedrobust.mixture.sample import Measurements, MixtureFit

METHODS = {"el": "empirical likelihood", "normal": "normal components", "multinomial": "multinomial counts"}

_LEVEL = 0.01
_FEWEST_MEMBERS = 1.5


def check_options(method: str, triples: int | None, cuts: ArrayLike | None) -> None:
    """Refuse an unknown method, and an option that the method would ignore."""
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"Unknown method {method!r}; choose from {', '.join(map(repr, METHODS))}.")
    for name, value, owner in (("triples", triples, "el"), ("cuts", cuts, "multinomial")):
        if value is not None and method != owner:
            raise ModelError(f"{name} belongs to method={owner!r}; leave it out with method={method!r}.")


def estimate(
    sample: Measurements,
    method: str,
    rng: np.random.Generator,
    triples: int | None = None,
    cuts: ArrayLike | None = None,
) -> MixtureFit:
    """The fit by `method`. Data that show no sign of two components are refused."""
    _check_groups_differ(sample, method)
    if method == "el":
        fit = fit_empirical(sample, triples, rng)
    else:
        fit = fit_normal(sample) if method == "normal" else fit_multinomial(sample, cuts)
    members = fit.weights.min() * len(sample.sizes)
    if members < _FEWEST_MEMBERS:
        raise ModelError(
            f"The data show no sign of two components: the smaller would hold {members:.1f} of the "
            f"{len(sample.sizes)} groups. Look for an outlying group or value."
        )
    return fit


def _check_groups_differ(sample: Measurements, method: str) -> None:
    """In any mixture a subject's measurements resemble one another; without that, estimates are noise."""
    _, place, ties = np.unique(sample.y, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[place] / len(place)
    in_mean, *others = (_resemblance_p(sample, x) for x in (sample.standardized, ranks, abs(ranks - 0.5)))
    in_any_way = min(3 * min(in_mean, *others), 1)  # Bonferroni
    # Empirical likelihood sees only the means; its comparators can also tell spreads apart.
    p, what = (in_mean, "groups' means") if method == "el" else (in_any_way, "groups")
    if p <= _LEVEL:
        return
    advice = "Describe them by one distribution, or gather more groups or measurements."
    if in_any_way <= _LEVEL:
        advice = "Their ranks or spreads do differ: try method='multinomial', or transform the response."
    raise ModelError(
        f"The data show no sign of two components: the {what} differ no more than chance allows "
        f"(p = {p:.2g}, where {_LEVEL} or less is needed). {advice}"
    )


def _resemblance_p(sample: Measurements, values: Floats) -> float:
    """The one-sided p-value for a mean of zero among products of pairs of a subject's centred values.

    Unlike the F test, it keeps its level when subjects differ in variance.
    """
    x = values - values.mean()
    pairs = sample.sizes @ (sample.sizes - 1) / 2
    products = (sample.totals(x) ** 2 - sample.totals(x**2)).sum() / 2
    variance = (sample.totals(x**2) ** 2 - sample.totals(x**4)).sum() / 2
    centring_bias = pairs * x.var() / len(x)
    return float(special.ndtr(-(products + centring_bias) / np.sqrt(variance))) if variance > 0 else 1.0

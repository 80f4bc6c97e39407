"""The scalar kernel of every continuous family: a group's density with one mixing variable U removed.

For n responses at squared distance δ with skewness argument ξ, and U ~ Gamma(ν/2, ν/2),

    f = t_n(δ; ν) · 2 T_{ν+n}(ξ √u₀)        u₀ = (ν + n) / (ν + δ)
    κ = E[√U φ(√U ξ) / Φ(√U ξ)] = ∂ log f / ∂ξ        E[U] = u₀ + κξ / (ν + δ)

A symmetric law has no second factor, and ν = ∞ is the normal or skew-normal law.
"""

from dataclasses import dataclass

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.families.mixing import log_t_constant, log_t_decay
from mixedrobust.families.student_cdf import StudentCdf


@dataclass(frozen=True, eq=False)
class KernelValue:
    log_density: Floats
    weight: Floats  # E[U]
    kappa: Floats | None
    slope: Floats  # ∂ log f / ∂ε; complete only if the kernel was made with slope=True


class Kernel:
    """The kernel at one ε = 1/ν, for groups whose sizes are among `sizes`."""

    def __init__(self, eps: float, sizes: Floats, *, skewed: bool, slope: bool = False) -> None:
        self.eps, self._sizes, self._slope = eps, sizes, slope
        self._constant, self._constant_slope = log_t_constant(sizes, eps)
        self._cdf = StudentCdf(eps / (1 + eps * sizes)) if skewed else None

    def __call__(self, which: Ints, delta: Floats, xi: Floats | None = None) -> KernelValue:
        """`which` picks each group's size; groups lie along the last axis."""
        n, eps = self._sizes[which], self.eps
        log_density, slope, weight = log_t_decay(n, delta, eps)
        log_density += self._constant[which]
        slope += self._constant_slope[which]
        if self._cdf is None or xi is None:
            return KernelValue(log_density, weight, None, slope)

        root = np.sqrt(weight)
        log_cdf, mills, cdf_slope = self._cdf(xi * root, which, self._slope)
        log_density += log_cdf + np.log(2)
        kappa = mills * root
        growth = 1 + eps * n
        pull = kappa * xi / growth
        if cdf_slope is not None:
            slope += 0.5 * pull * (n - delta * weight) + cdf_slope / growth**2
        return KernelValue(log_density, weight * (1 + eps * pull), kappa, slope)


def inverse_moments(
    n: Floats, delta: Floats, xi: Floats | None, kappa: Floats | None, eps: float
) -> tuple[Floats, Floats | None]:
    """E[1/U] and E[φ(√U ξ) / (√U Φ(√U ξ))], which posterior means and covariances need."""
    mills = None
    if xi is not None and kappa is not None:
        mills = kappa * (1 + eps * (delta + xi * xi)) / (1 + eps * (n - 1))
        delta = delta - xi * mills
    return (1 + eps * delta) / np.maximum(1 + eps * (n - 2), 0), mills

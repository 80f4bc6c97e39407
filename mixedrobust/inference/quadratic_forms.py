"""Tail probabilities of quadratic forms in a multivariate t vector, many at once.

For D = Σ_j a_j (m_j + N_j/√W)² + χ²_k / W with W ~ Gamma(ν/2, ν/2), the variable W(D − d) has the
cumulant generating function

    K(s) = −½ Σ_j log(1 − 2a_j s) − ½ k log(1 − 2s) − ½ ν log(1 − 2h/ν)
    h(s) = s (Σ_j a_j m_j² / (1 − 2a_j s) − d)

and P(D > d) is the integral of exp K(s) / (2πi s) up a path that passes to the right of zero; to the left,
it is −P(D < d). On a hyperbola through the saddle point the integrand dies away with little cancellation,
so the trapezoid rule keeps its relative accuracy however small the tail is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats

_BISECTIONS, _REACH = 16, 48.0
_STEP, _MOST_STEPS = 0.3, 120
_BEND, _RISE, _HEAVY = 0.4, 1.2, 0.08
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class QuadraticForms:
    """One form for each place along the last axis. `eps` is 1/ν."""

    a: Floats
    m: Floats
    k: Floats
    d: Floats
    eps: float

    def upper_tail(self) -> Floats:
        """P(D > d)."""
        upper = self.d > (self.a * (1 + self.m**2)).sum(0) + self.k
        with np.errstate(all="ignore"):
            tail = self._integral(self._saddle(upper))
        return np.clip(np.where(upper, tail, 1 + tail), 0, 1)

    def _take(self, chosen: Bools) -> "QuadraticForms":
        return QuadraticForms(self.a[:, chosen], self.m[:, chosen], self.k[chosen], self.d[chosen], self.eps)

    def _parts(self, s: Any) -> tuple[Any, Any, Any]:
        """1 − 2a s, the terms of the sum in h, and h."""
        room = 1 - 2 * s * self.a
        shifts = self.a * self.m**2 / room
        return room, shifts, s * (shifts.sum(0) - self.d)

    def _derivatives(self, s: Floats) -> tuple[Floats, Floats]:
        """The first two of K(s) − log|s|. The first is NaN where K does not exist."""
        room, shifts, h = self._parts(s)
        ratio, rest = self.a / room, (self.k > 0) / (1 - 2 * s)
        weight = 1 / (1 - 2 * self.eps * h)
        shifts /= room
        pull = weight * (shifts.sum(0) - self.d)
        first = ratio.sum(0) + self.k * rest + pull - 1 / s
        squares = (ratio * (ratio + 2 * weight * shifts)).sum(0) + self.k * rest**2 + self.eps * pull**2
        return np.where(weight > 0, first, np.nan), 2 * squares + 1 / s**2

    def _saddle(self, upper: Bools) -> Floats:
        """By bisection on a scale that resolves both zero and the first pole of K."""
        pole = 0.5 / np.maximum(self.a.max(0), self.k > 0)

        def place(x: Floats) -> Floats:
            return pole * np.where(upper, special.expit(x), -np.exp(x))

        short = np.full(len(pole), -_REACH)
        for step in _REACH / 2 ** np.arange(_BISECTIONS):
            s = place(short + step)
            short += step * (s * self._derivatives(s)[0] < 0)
        return place(short)

    def _log_integrand(self, s: Any) -> Any:
        room, _, h = self._parts(s)
        mixed = -0.5 / self.eps * _log(1 - 2 * self.eps * h) if self.eps else h
        return mixed - 0.5 * (_log(room).sum(0) + self.k * _log(1 - 2 * s * (self.k > 0)))

    def _integral(self, saddle: Floats) -> Floats:
        width = 1 / np.sqrt(self._derivatives(saddle)[1])
        # The path bends to the side on which the integrand falls, which K's third derivative shows.
        left, right = (self._derivatives(s)[1] - 1 / s**2 for s in (saddle - width / 8, saddle + width / 8))
        # At a small ν the singularity on the left is too weak to do harm.
        bend = np.where((right < left) | (self.eps > _HEAVY), -_BEND, _BEND)
        found, rise = self._along(saddle, width, bend)
        # Farther out, a large k can overrule that choice.
        if (again := rise > _RISE).any():
            other, other_rise = self._take(again)._along(saddle[again], width[again], -bend[again])
            found[again] = np.where(other_rise < rise[again], other, found[again])
        return found

    def _along(self, saddle: Floats, width: Floats, bend: Floats) -> tuple[Floats, Floats]:
        """The integral on one hyperbola, and the largest factor by which a term exceeds an earlier one."""
        total = 0.5 * np.exp(self._log_integrand(saddle).real) / saddle
        forms, live = self, np.arange(len(saddle))
        least, rise = 2 * np.abs(total), np.zeros(len(saddle))
        for t in _STEP * np.arange(1, _MOST_STEPS):
            s = saddle[live] + width[live] * (bend[live] * (np.cosh(t) - 1) + 1j * np.sinh(t))
            term = np.exp(forms._log_integrand(s)) / s * (bend[live] * np.sinh(t) + 1j * np.cosh(t))
            size = np.abs(term)
            total[live] += term.imag
            rise[live] = np.fmax(rise[live], np.where(np.isfinite(size), size / least, np.inf))
            least = np.minimum(least, size)
            going = size > _TOLERANCE * np.abs(total[live])
            if not going.any():
                break
            if not going.all():
                forms, live, least = forms._take(going), live[going], least[going]
        return total * width * _STEP / np.pi, rise


def _log(z: Any) -> Any:
    """The principal logarithm, several times faster than NumPy's complex one."""
    return np.log(np.abs(z)) + 1j * np.angle(z)

"""The chance of a larger Mahalanobis distance, under each kind of law.

A group's whitened responses can be turned so that its effects reach q axes, where the scale matrix has
eigenvalues 1 + λ_j. With the effects' part u_j of each, the distance is

    D = Σ_j (u_j + N_j/√W_e)² / (1 + λ_j) + χ²_(n−q) / W_e

For a continuous law u_j is normal with variance λ_j/W_b: skewness drops out, since D is an even function.

Given the mixing variables, or given only their ratio if both are gamma, D is a quadratic form in a normal or
a t vector. For D = Σ_j a_j (m_j + N_j/√W)² + χ²_k / W with W ~ Gamma(ν/2, ν/2), the variable
W(D − d) has the cumulant generating function

    K(s) = −½ Σ_j log(1 − 2a_j s) − ½ k log(1 − 2s) − ½ ν log(1 − 2h/ν)
    h(s) = s (Σ_j a_j m_j² / (1 − 2a_j s) − d)

and P(D > d) is the integral of exp K(s) / (2πi s) up a path that passes to the right of zero; to the left,
it is −P(D < d). On a hyperbola through the saddle point the integrand dies away with little cancellation,
so the trapezoid rule keeps its relative accuracy however small the tail is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats
from mixedrobust.integrators.tolerances import (
    CONTOUR_BISECTIONS,
    CONTOUR_RISE,
    CONTOUR_SADDLE_REACH,
    CONTOUR_STEP,
    CONTOUR_TOLERANCE,
    DISTANCE_DEPTH,
    DISTANCE_EXACT_NODES,
    DISTANCE_LONGEST_STEP,
    DISTANCE_NEGLIGIBLE_SHARE,
    MOST_CONTOUR_STEPS,
    SADDLEPOINT_NEWTON_STEPS,
)
from mixedrobust.laws.mixing.gamma import Gamma
from mixedrobust.laws.mixing.interface import Mixing, NodeRange, batches


def continuous_distances(
    n: Floats, lam: Floats, z: Floats, s: Floats, effects: Mixing, errors: Mixing, joint: bool
) -> Floats:
    """The distances of groups with residuals z on those axes and squares s off them, and their p-values."""
    distance, eps_b, eps_e = (z * z / (1 + lam)).sum(0) + s, _gamma_eps(effects), _gamma_eps(errors)
    if joint or (effects.normal and errors.normal):
        tail = errors.distance_tail(distance, n)
    elif eps_b is not None and eps_e is not None:
        tail = separate_mixing_tail(distance, n, lam, eps_b, eps_e)
    else:
        tail = product_tail(distance, n, lam, effects, errors)
    return np.array([distance, np.minimum(tail, 1)])


def _gamma_eps(mixing: Mixing) -> float | None:
    """1/df if the law is gamma or constant, and otherwise None."""
    return mixing.eps if isinstance(mixing, Gamma) else 0.0 if mixing.normal else None


def product_tail(distance: Floats, n: Floats, lam: Floats, effects: Mixing, errors: Mixing) -> Floats:
    """P(D > distance), summed over nodes of W_b and W_e, given which D·W_e is a normal quadratic form."""
    present, rest = _present(lam, n), np.maximum(n - len(lam), 0)
    range_b, range_e = NodeRange(0.0, len(lam) + 1.0, 0.0, 4 * distance), NodeRange(0.0, n, 0.0, distance)
    needed = effects.node_counts(range_b, DISTANCE_DEPTH) * errors.node_counts(range_e, DISTANCE_DEPTH)
    total = np.empty(len(n))
    for groups, _ in batches(np.broadcast_to(needed, n.shape)):
        b, e = (
            effects.nodes(range_b.take(groups), DISTANCE_DEPTH),
            errors.nodes(range_e.take(groups), DISTANCE_DEPTH),
        )
        grids = e.log_w - b.log_w[:, None], e.log_w, e.log_weight + b.log_weight[:, None]
        shape = (len(b.log_w), len(e.log_w), len(groups))
        ratio, w_e, weight = (np.broadcast_to(np.exp(x), shape).reshape(-1, len(groups)) for x in grids)
        spread = lam[:, None, groups]
        a = present[:, None, groups] * (1 + spread * ratio) / (1 + spread)
        total[groups] = _mean_tail(a, rest[groups], distance[groups] * w_e, weight)
    return total


def _mean_tail(a: Floats, k: Floats, d: Floats, weight: Floats) -> Floats:
    """Σ weight · P(Σ a_j N_j² + χ²_k > d), over nodes × groups.

    Two densities make a thousand nodes. The saddlepoint formula is then summed over all of them, and its
    error, a few per cent that vary slowly, is measured at nodes that divide the sum into equal shares.
    """
    if len(weight) > DISTANCE_EXACT_NODES:
        approximate = np.maximum(_saddlepoint_tail(a, k, d), 1e-300)
        sums = np.cumsum(weight * approximate, axis=0)
        shares = (np.arange(DISTANCE_EXACT_NODES) + 0.5) / DISTANCE_EXACT_NODES
        chosen = np.array([(sums < share * sums[-1]).sum(0) for share in shares]), np.arange(len(k))
        a, d, weight = a[:, *chosen], d[chosen], sums[-1] / DISTANCE_EXACT_NODES / approximate[chosen]
    a = a.reshape(len(a), -1)
    forms = QuadraticForms(a, np.zeros_like(a), np.tile(k, len(d)), d.ravel(), 0.0)
    return (weight * forms.upper_tail().reshape(d.shape)).sum(0)


def _saddlepoint_tail(a: Floats, k: Floats, d: Floats) -> Floats:
    """P(Σ a_j N_j² + χ²_k > d) by Barndorff-Nielsen's (1986) r*.

    Here K'(s) = Σ shape / (pole − s), with a pole for each term.
    """
    scales = np.concatenate([a, np.broadcast_to(k > 0, (1, *d.shape))])
    shapes = 0.5 * np.concatenate([a[:, :1] > 0, k[None, None]])
    poles, d = 0.5 / np.maximum(scales, 1e-100), np.maximum(d, 1e-30)
    first = poles.min(0)
    gaps = poles - first
    # 1/K' is concave in the distance from the first pole, so Newton's steps rise to the root.
    room = (shapes / d - gaps).max(0)
    for _ in range(SADDLEPOINT_NEWTON_STEPS):
        inverse = 1 / (gaps + room)
        terms = shapes * inverse
        slope, bend = terms.sum(0), (terms * inverse).sum(0)
        room += slope * (slope / d - 1) / bend
    s, inverse = first - room, 1 / (gaps + room)
    root = np.sign(s) * np.sqrt(2 * np.abs(s * d - (shapes * np.log(poles * inverse)).sum(0)))
    terms = shapes * inverse * inverse
    bend = terms.sum(0)
    with np.errstate(all="ignore"):
        shift = np.log(s * np.sqrt(bend) / root) / root
    at_mean = (terms * inverse).sum(0) / (3 * bend * np.sqrt(bend))
    return special.ndtr(-root - np.where(np.abs(root) > 0.01, shift, at_mean))


def masses_tail(
    distance: Floats, n: Floats, lam: Floats, u: Floats, weights: Floats, errors: Mixing
) -> Floats:
    """P(D > distance) for effects at point masses. `u` is masses × q × groups."""
    a, rest = _present(lam, n) / (1 + lam), np.maximum(n - len(lam), 0)

    def tail(w: Floats | float, eps: float) -> Floats:
        return weights @ np.array(
            [QuadraticForms(a, m * np.sqrt(w), rest, distance * w, eps).upper_tail() for m in u]
        )

    if (eps := _gamma_eps(errors)) is not None:
        return tail(1.0, eps)
    nodes = errors.nodes(NodeRange(0.0, n, 0.0, distance), DISTANCE_DEPTH)
    return np.sum(
        [p * tail(w, 0.0) for w, p in zip(np.exp(nodes.log_w), np.exp(nodes.log_weight), strict=True)], axis=0
    )


def separate_mixing_tail(distance: Floats, n: Floats, lam: Floats, eps_b: float, eps_e: float) -> Floats:
    """P(D > distance) for two gamma laws, by a trapezoid rule in x = log(W_b/W_e) that walks from the mode.

    Given x, W_e is 1/c times a mixing variable with ν_b + ν_e df, where c = 1 + (eˣ − 1) ν_b/(ν_b + ν_e).
    """
    share = eps_e / (eps_b + eps_e)
    eps, present, rest = eps_b * share, _present(lam, n), np.maximum(n - len(lam), 0)
    # The step resolves both the density of x and the rise of the tail along it.
    precision = 0.5 / (eps_b + eps_e) + 0.5 / (1 / (len(lam) + share * n) + eps)
    step = np.minimum(1.1 / np.sqrt(precision), DISTANCE_LONGEST_STEP)
    total, mass = np.zeros(len(n)), np.zeros(len(n))
    for node, direction in ((0, 1), (-1, -1)):
        live = np.arange(len(n))
        while len(live):
            x, spread = node * step[live], lam[:, live]
            a = present[:, live] * (1 + spread * np.exp(-x)) / (1 + spread)
            limit = distance[live] / (1 - share + share * np.exp(x))
            weight = np.exp(_log_ratio_density(x, eps_b, eps_e))
            total[live] += weight * QuadraticForms(a, np.zeros_like(a), rest[live], limit, eps).upper_tail()
            mass[live] += weight
            live, node = live[weight > DISTANCE_NEGLIGIBLE_SHARE * total[live]], node + direction
    return total / mass


def _log_ratio_density(x: Floats, eps_b: float, eps_e: float) -> Floats:
    """The log density of x = log(W_b/W_e), relative to its mode at zero."""
    if eps_e > eps_b:
        return _log_ratio_density(-x, eps_e, eps_b)
    share = eps_e / (eps_b + eps_e)
    growth = np.log1p(share * np.expm1(x)) / share if share else np.expm1(x)
    return (x - growth) / (2 * eps_b)


def _present(lam: Floats, n: Floats) -> Floats:
    """Zero for the axes that a group with fewer than q rows lacks, and one for the others."""
    return np.where(np.argsort(np.argsort(-lam, axis=0), axis=0) < n, 1.0, 0.0)


_BEND = 0.4  # the slope of a hyperbola's arms against the imaginary axis
_HEAVY = 0.08  # the 1/ν above which they always bend to the left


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

    @cached_property
    def _chi_square_scale(self) -> Floats:
        """The coefficient of χ²_k: zero where there is none, so that it adds no pole to K."""
        return np.where(self.k > 0, 1.0, 0.0)

    def _take(self, chosen: Bools) -> "QuadraticForms":
        return QuadraticForms(self.a[:, chosen], self.m[:, chosen], self.k[chosen], self.d[chosen], self.eps)

    def _parts(self, s: Any) -> tuple[Any, Any, Any]:
        """1 − 2a s, the terms of the sum in h, and h."""
        room = 1 - 2 * s * self.a
        shifts = self.a * self.m**2 / room
        return room, shifts, s * (shifts.sum(0) - self.d)

    def _derivatives(self, s: Floats) -> tuple[Floats, Floats]:
        """The first two derivatives of K(s) − log|s|. The first is NaN where K does not exist."""
        room, shifts, h = self._parts(s)
        ratio, rest = self.a / room, self._chi_square_scale / (1 - 2 * s)
        weight = 1 / (1 - 2 * self.eps * h)
        shifts /= room
        pull = weight * (shifts.sum(0) - self.d)
        first = ratio.sum(0) + self.k * rest + pull - 1 / s
        squares = (ratio * (ratio + 2 * weight * shifts)).sum(0) + self.k * rest**2 + self.eps * pull**2
        return np.where(weight > 0, first, np.nan), 2 * squares + 1 / s**2

    def _saddle(self, upper: Bools) -> Floats:
        """The saddle points, by bisection on a scale that resolves both zero and the first pole of K."""
        pole = 0.5 / np.maximum(self.a.max(0), self._chi_square_scale)

        def place(x: Floats) -> Floats:
            return pole * np.where(upper, special.expit(x), -np.exp(x))

        below_root = np.full(len(pole), -CONTOUR_SADDLE_REACH)
        for step in CONTOUR_SADDLE_REACH / 2 ** np.arange(CONTOUR_BISECTIONS):
            s = place(below_root + step)
            slope, _ = self._derivatives(s)
            below_root += np.where(s * slope < 0, step, 0)
        return place(below_root)

    def _cumulants(self, s: Any) -> Any:
        """K(s)."""
        room, _, h = self._parts(s)
        mixed = -0.5 / self.eps * _log(1 - 2 * self.eps * h) if self.eps else h
        return mixed - 0.5 * (_log(room).sum(0) + self.k * _log(1 - 2 * s * self._chi_square_scale))

    def _integral(self, saddle: Floats) -> Floats:
        """The integral of exp K(s) / (2πi s) through each saddle point."""
        width = 1 / np.sqrt(self._derivatives(saddle)[1])
        # The path bends to the side on which the integrand falls, which K's third derivative shows.
        left, right = (self._derivatives(s)[1] - 1 / s**2 for s in (saddle - width / 8, saddle + width / 8))
        # At a small ν the singularity on the left is too weak to do harm.
        bend = np.where((right < left) | (self.eps > _HEAVY), -_BEND, _BEND)
        integral, rise = self._on_hyperbola(saddle, width, bend)
        # Farther out, a large k can overrule that choice.
        if (again := rise > CONTOUR_RISE).any():
            other, other_rise = self._take(again)._on_hyperbola(saddle[again], width[again], -bend[again])
            integral[again] = np.where(other_rise < rise[again], other, integral[again])
        return integral

    def _on_hyperbola(self, saddle: Floats, width: Floats, bend: Floats) -> tuple[Floats, Floats]:
        """The integral on one hyperbola, and the largest factor by which a term exceeds an earlier one."""
        total = 0.5 * np.exp(self._cumulants(saddle).real) / saddle
        forms, live = self, np.arange(len(saddle))
        least, rise = 2 * np.abs(total), np.zeros(len(saddle))
        for t in CONTOUR_STEP * np.arange(1, MOST_CONTOUR_STEPS):
            s = saddle[live] + width[live] * (bend[live] * (np.cosh(t) - 1) + 1j * np.sinh(t))
            term = np.exp(forms._cumulants(s)) / s * (bend[live] * np.sinh(t) + 1j * np.cosh(t))
            size = np.abs(term)
            total[live] += term.imag
            rise[live] = np.fmax(rise[live], np.where(np.isfinite(size), size / least, np.inf))
            least = np.minimum(least, size)
            going = size > CONTOUR_TOLERANCE * np.abs(total[live])
            if not going.any():
                break
            if not going.all():
                forms, live, least = forms._take(going), live[going], least[going]
        return total * width * CONTOUR_STEP / np.pi, rise


def _log(z: Any) -> Any:
    """The principal logarithm, several times faster than NumPy's complex one."""
    return np.log(np.abs(z)) + 1j * np.angle(z)

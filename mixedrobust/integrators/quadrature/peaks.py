"""Where each unit's integrand has its peaks, and how wide they are.

With a log-concave likelihood and light-tailed effects there is one. Heavy tails can give more: one where most
rows agree, and others that explain a wild row and discount the rest. Each peak becomes a piece of the
integral. Smooth shares, which add up to 1 everywhere, divide the integrand among the pieces of a unit.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints, expand
from mixedrobust.integrators.quadrature.integrand import Integrand
from mixedrobust.integrators.quadrature.rules import Rule
from mixedrobust.integrators.quadrature.units import Pairs
from mixedrobust.integrators.stacks import applied, flipped, inverse_root, log_diagonal, product
from mixedrobust.integrators.tolerances import (
    DISTINCT_PEAKS,
    MOST_CONCAVE_STEPS,
    MOST_PEAK_STEPS,
    MOST_PEAKS,
    NEGLIGIBLE_PIECE,
    OUTLYING_WEIGHT,
    PEAK_HALVINGS,
    PEAK_STARTS,
    PEAK_TOLERANCE,
    ROUGH_PEAK_TOLERANCE,
    SHARPEST_SHAPE,
    SLOPE_STEP,
    WILD_MISFIT,
)
from mixedrobust.laws.mixing.interface import normal_cdf

_SHARE_DF = 5.0  # a piece's share follows a t law about its peak
_SPARE_ROWS = 2  # by how many a peak's own rows may outnumber those that it discounts, and still have a rival


@dataclass(eq=False)
class Peaks:
    """Normal approximations, with the peaks along the last axis. Roots are upper triangles."""

    unit: Ints
    mean: Floats
    root: Floats
    log_mass: Floats

    def take(self, which: Ints | Bools) -> "Peaks":
        return Peaks(self.unit[which], self.mean[:, which], self.root[:, :, which], self.log_mass[which])

    def joined(self, other: "Peaks") -> "Peaks":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Peaks(*(np.concatenate(pair, axis=-1) for pair in pairs))


def find_peaks(integrand: Integrand, rough: bool) -> Peaks:
    """Those that matter, sorted by unit. A `rough` search comes near one for each unit."""
    units, prior = integrand.units, integrand.prior
    every = np.arange(len(units))
    start = _least_squares(integrand, units.pairs(every))
    if prior.shape.any():  # on the law's own side of its edge
        start -= np.outer(prior.shape, np.minimum(prior.shape @ start, 0)) / (prior.shape @ prior.shape)
    peaks = _climbed(integrand, every, start, tolerance=ROUGH_PEAK_TOLERANCE if rough else PEAK_TOLERANCE)
    if not rough and not integrand.log_concave:
        doubtful = np.flatnonzero(_may_have_rivals(integrand, peaks))
        if len(doubtful):
            peaks = _distinct(peaks.joined(_climbed(integrand, *_rival_starts(integrand, doubtful), peaks)))
    if len(peaks.unit) == units.n_groups:
        return peaks
    return peaks.take(~(units.importance(peaks.unit, peaks.log_mass) < NEGLIGIBLE_PIECE))


def _normal_posterior(
    pairs: Pairs, loads: Floats, slope: Floats, curvature: Floats, prior: Floats | float
) -> tuple[Floats, Floats]:
    """The root of the covariance, and the rows' slope in u, for these slopes and curvatures in η."""
    precision = pairs.sum_last(loads[:, None] * (loads * curvature))
    precision[range(len(loads)), range(len(loads))] += prior
    return inverse_root(precision), pairs.sum_last(loads * slope)


def _least_squares(integrand: Integrand, pairs: Pairs, chosen: Bools | None = None) -> Floats:
    """u from the working responses of all the rows, or as good as through those of the `chosen` ones."""
    units, row_law = integrand.units, integrand.units.row_law
    loads, residual = integrand.loads(pairs), row_law.working[pairs.row] - units.fixed[pairs.row]
    variance = 1 / units.precision(pairs)
    if chosen is not None:
        weight = chosen * 1e6 / (1e-12 * variance + (loads * loads).sum(0))
    else:
        weight = 1 / (variance if row_law.log_concave else variance + residual**2)
    root, slope = _normal_posterior(pairs, loads, weight * residual, weight, 1.0)
    return applied(root, applied(flipped(root), slope))


def normal_approximation(integrand: Integrand, pairs: Pairs) -> tuple[Floats, Floats]:
    """The posterior mean of u and a root of its covariance, if the rows and the effects were normal."""
    precision = integrand.units.precision(pairs)
    root = _normal_posterior(pairs, integrand.loads(pairs), precision, precision, 1.0)[0]
    return _least_squares(integrand, pairs), root


class _Step(NamedTuple):
    target: Floats
    root: Floats
    log_mass: Floats
    length: Floats  # in units of the root
    eta_change: Floats  # the greatest among its rows


def _newton_step(integrand: Integrand, pairs: Pairs, u: Floats) -> _Step:
    """The step to the mean of the normal approximation at u, less what a skew law's edge cuts off."""
    units, prior, loads = integrand.units, integrand.prior, integrand.loads(pairs)
    eta = units.fixed[pairs.row] + (loads * u.take(pairs.piece, axis=1)).sum(0)
    scale = units.row_law.scale[pairs.row]
    terms, curvature = units.with_curvature(pairs, eta, SLOPE_STEP * scale)
    np.maximum(curvature, 0, out=curvature)
    if not units.row_law.log_concave:  # in a heavy tail, this is the weight of reweighted least squares
        curvature = np.fmax(curvature, 1 / (terms.alpha**-2 + scale**2 / terms.weight))
    log_prior, weight = prior.at(u)
    root, slope = _normal_posterior(pairs, loads, terms.alpha, curvature, weight)
    whitened = applied(flipped(root), slope - weight * u)
    log_mass = pairs.sum_last(terms.log_z) + log_prior + log_diagonal(root)
    if prior.skewed:
        shape = prior.shape[:, None] * np.sqrt(weight)
        along = applied(flipped(root), shape * np.ones(u.shape))
        spread = np.sqrt(1 + (along * along).sum(0))
        xi = ((shape * u).sum(0) + (along * whitened).sum(0)) / spread
        (log_cdf, mills), along = normal_cdf(xi), along / spread
        here = normal_cdf((shape * u).sum(0))[0]  # which `log_prior` has already
        log_mass += log_cdf - here + 0.5 * (whitened * whitened).sum(0)
        whitened, lost = whitened + along * mills, np.clip(mills * (xi + mills), 0, 1 - 1e-8)
    step = applied(root, whitened)
    length = np.sqrt((whitened * whitened).sum(0))
    if prior.skewed:
        gained = lost / (1 - lost * (along * along).sum(0))
        narrowing = inverse_root(np.eye(prior.q)[..., None] + gained * along[:, None] * along)
        root, length = product(root, narrowing), np.sqrt(length**2 + gained * (along * whitened).sum(0) ** 2)
    eta_change = np.abs((loads * step.take(pairs.piece, axis=1)).sum(0))
    return _Step(u + step, root, log_mass, length, pairs.max_last(eta_change))


def _climbed(
    integrand: Integrand,
    units: Ints,
    u: Floats,
    known: Peaks | None = None,
    tolerance: float = PEAK_TOLERANCE,
) -> Peaks:
    """From each start to the nearest peak of its unit. A step that turns back is damped.

    A climb stops early once it has come near the peak that is `known` for its unit.
    """
    q, count = u.shape
    peaks = Peaks(units, u.copy(), np.empty((q, q, count)), np.empty(count))
    moving, rate, last = np.arange(count), np.ones(count), np.zeros((q, count))
    for _ in range(MOST_CONCAVE_STEPS if integrand.units.row_law.log_concave else MOST_PEAK_STEPS):
        here = peaks.mean[:, moving]
        step = _newton_step(integrand, integrand.units.pairs(units[moving]), here)
        change = step.target - here
        rate[moving] = np.minimum(rate[moving] * np.where((change * last[:, moving]).sum(0) < 0, 0.6, 1.2), 1)
        last[:, moving] = change * np.fmin(
            rate[moving], integrand.units.row_law.longest_step / step.eta_change
        )
        peaks.mean[:, moving] += last[:, moving]
        peaks.root[:, :, moving], peaks.log_mass[moving] = step.root, step.log_mass
        going_on = step.length > tolerance
        if known is not None:
            gap = peaks.mean[:, moving] - known.mean[:, units[moving]]
            there = _squared_distance(known.root[:, :, units[moving]], gap) < DISTINCT_PEAKS**2 / 2
            peaks.log_mass[moving[there]], going_on = -np.inf, going_on & ~there
        if not len(moving := moving[going_on]):
            break
    if len(moving) and integrand.units.row_law.log_concave:
        _ascend(integrand, peaks, moving)
    return peaks


def _ascend(integrand: Integrand, peaks: Peaks, moving: Ints) -> None:
    """Move these peaks by the best share of each step. At a sharp edge, whole steps swing to and fro."""
    shares = np.append(0, 0.5 ** np.arange(PEAK_HALVINGS))
    line = Rule(shares[None], 0 * shares, 0 * shares, np.inf)
    for _ in range(MOST_PEAK_STEPS):
        here, pairs = peaks.mean[:, moving], integrand.units.pairs(peaks.unit[moving])
        step = _newton_step(integrand, pairs, here)
        heights = integrand.log_values(pairs, np.stack([here, step.target - here], axis=1), line)
        heights = np.nan_to_num(heights, nan=-np.inf)
        peaks.mean[:, moving] += shares[heights.argmax(1)] * (step.target - here)
        peaks.root[:, :, moving], peaks.log_mass[moving] = step.root, step.log_mass
        if not len(moving := moving[heights.max(1) - heights[:, 0] > PEAK_TOLERANCE**2 / 2]):
            break


def _may_have_rivals(integrand: Integrand, peaks: Peaks) -> Bools:
    """The units in which what the peak discounts could outvote the rest, or be fitted at little cost."""
    units, prior, pairs = integrand.units, integrand.prior, integrand.units.pairs(peaks.unit)
    loads, scale, working = (
        integrand.loads(pairs),
        units.row_law.scale[pairs.row],
        units.row_law.working[pairs.row],
    )
    eta = units.fixed[pairs.row] + (loads * peaks.mean.take(pairs.piece, axis=1)).sum(0)
    misfit = units.log_density(pairs, working) - units.log_density(pairs, eta)
    wild = (misfit > WILD_MISFIT) & (not units.row_law.log_concave)
    outlying = prior.at(peaks.mean)[1] < OUTLYING_WEIGHT
    discounted, sizes = pairs.sum_last(1.0 * wild) + prior.q * outlying, pairs.sum_last(np.ones(len(scale)))
    outvoted = (discounted > 0) & (sizes <= 2 * discounted + prior.q + _SPARE_ROWS)
    variance = (applied(flipped(peaks.root.take(pairs.piece, axis=2)), loads) ** 2).sum(0)
    cheap = wild & ((working - eta) ** 2 < 2 * variance * (misfit - np.log(NEGLIGIBLE_PIECE) / 2))
    if prior.skewed and not prior.law.mixing.normal and np.linalg.norm(prior.shape) < SHARPEST_SHAPE / 10:
        # A heavy tail reaches past a skew law's edge, so there may be a peak on each side of it.
        along = applied(flipped(peaks.root), prior.shape[:, None] + 0 * peaks.mean)
        against_edge = prior.shape @ peaks.mean < 2 * np.linalg.norm(along, axis=0)
        outvoted |= against_edge & (outlying | (pairs.sum_last(misfit) > WILD_MISFIT + sizes / 2))
    return outvoted | (pairs.sum_last(1.0 * cheap) > 0)


def _rival_starts(integrand: Integrand, units: Ints) -> tuple[Ints, Floats]:
    """For each unit, the prior's centre and the effects that go through a few of its rows: units, and u."""
    chunk, q = integrand.units.chunk, integrand.prior.q
    sizes = chunk.sizes[units % len(chunk.sizes)]
    subsets = [_subsets(int(size), q) for size in sizes]
    owners = units.repeat([len(each) for each in subsets])
    chosen = np.concatenate([each.ravel() for each in subsets])
    return owners, _least_squares(integrand, Pairs(chunk, owners), chosen)


@cache
def _subsets(size: int, q: int) -> Bools:
    """Starts × rows: none of the rows, all of them, single ones, and then q at a time."""
    rng = np.random.default_rng(size)
    singles = [[row] for row in rng.permutation(size)[: PEAK_STARTS * (2 if q == 1 else 1)]]
    some = rng.permutation(size)[: 2 * q + 2]
    several = list(combinations(some, min(q, size))) if q > 1 and size > 1 else []
    chosen = [
        [],
        range(size),
        *singles,
        *(list(several[k]) for k in rng.permutation(len(several))[:PEAK_STARTS]),
    ]
    return np.array([np.isin(np.arange(size), rows) for rows in chosen])


def _distinct(peaks: Peaks) -> Peaks:
    """Each unit's heaviest peak, then the heaviest that lies apart from it, and so on."""
    peaks = peaks.take(np.lexsort((-np.nan_to_num(peaks.log_mass, nan=-np.inf), peaks.unit)))
    peaks = peaks.take(np.isfinite(peaks.log_mass) | np.append(True, np.diff(peaks.unit) > 0))
    kept, left = np.zeros(len(peaks.unit), bool), np.arange(len(peaks.unit))
    for _ in range(MOST_PEAKS):
        first = np.append(True, np.diff(peaks.unit[left]) > 0)
        best = left[first][np.cumsum(first) - 1]
        kept[left[first]] = True
        gap = peaks.mean[:, left] - peaks.mean[:, best]
        apart = np.minimum(*(_squared_distance(peaks.root[:, :, each], gap) for each in (best, left)))
        if not len(left := left[apart > DISTINCT_PEAKS**2]):
            break
    return peaks.take(kept)


def _squared_distance(root: Floats, gap: Floats) -> Floats:
    """‖root⁻¹ gap‖², by back substitution. `gap` may have further axes."""
    solved: list[Floats] = []
    for i in reversed(range(len(root))):
        known = sum(root[i, -1 - j] * x for j, x in enumerate(solved))
        solved.append((gap[i] - known) / root[i, i])
    return np.sum(np.square(solved), axis=0)


def log_shares(peaks: Peaks, pieces: Ints, u: Floats) -> Floats:
    """The log of the share that each piece takes of its unit's integrand, at points q × pieces × nodes."""
    first, last = (np.searchsorted(peaks.unit, peaks.unit[pieces], side) for side in ("left", "right"))
    piece, within = expand(last - first)
    rival = first[piece] + within
    squares = _squared_distance(peaks.root[:, :, rival, None], u[:, piece] - peaks.mean[:, rival, None])
    heights = peaks.log_mass[rival] - log_diagonal(peaks.root[:, :, rival])
    terms = heights[:, None] - (_SHARE_DF + len(u)) / 2 * np.log1p(squares / _SHARE_DF)
    return terms[rival == pieces[piece]] - np.logaddexp.reduceat(terms, np.flatnonzero(within == 0))

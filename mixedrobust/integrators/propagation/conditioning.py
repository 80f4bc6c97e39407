"""The variable t on which a region is conditioned, and its members' normal laws given t.

It is first of all w, the coefficients that the shared effects give to the region's rows. That separates
nested cells exactly. But the effects of a crossed factor have a common part too, which is large where the
data cannot tell the two factors' means apart. Adding their weighted mean over the region to w takes that in,
along with some noise that the rows do not share. So the two sets of loadings are blended, in the proportion
that gets the covariances between cells right on average.

That mean needs no more of the posterior covariance. For a level with effects u and prior precision P, whose
rows have loads l, let T = Σ τ l η. The normal equations give Cov(T, x) = Cov₀(Pu, x) − P Cov(u, x), where
Cov₀ is the prior covariance.
"""

from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Bools, Floats, Ints
from mixedrobust.integrators.propagation.levels import LevelSites
from mixedrobust.integrators.propagation.regions import Layer, Members
from mixedrobust.integrators.propagation.sweeps import Sweep, Sweeps
from mixedrobust.integrators.stacks import applied, eigh, flipped, inverse, inverse_root, product
from mixedrobust.integrators.tolerances import (
    KEPT_PRIOR_SHARE,
    LEVEL_MEAN_RIDGE,
    RESTRAINING_STEPS,
    SHARED_RIDGE,
    SKEW_EDGE_BLUR,
)


class Conditional(NamedTuple):
    """Members' normal laws given t, with the members along the last axis; or slopes in those."""

    mean: Floats  # q × members
    loading: Floats  # q × directions × members
    cov: Floats  # q × q × members

    def take(self, members: Ints) -> "Conditional":
        return Conditional(*(part[..., members] for part in self))

    def blurred(self, share: float) -> "Conditional":
        """The laws given a noisy t, which leaves the members this share of the variance that t explains."""
        explained = product(self.loading, flipped(self.loading))
        return Conditional(self.mean, np.sqrt(1 - share) * self.loading, self.cov + share * explained)


def conditionals(layer: Layer, sweeps: Sweeps, sweep: Sweep, by_cells: Bools) -> list[Conditional]:
    """For each kind of the layer's members, their laws given their region's t.

    In the regions marked `by_cells`, t has one more direction: what a nested cell shares besides.
    """
    shared = _Shared(layer.bases, sweeps, sweep)
    cov, crosses = shared.cov_with(shared, layer.rows), [shared.with_members(each) for each in layer.members]
    loadings = _standardised(layer, crosses, cov)
    if layer.crossed and layer.members[0].factor is None:
        loadings = _LevelMean(layer, sweeps, sweep).blended(loadings, crosses, cov)
    if by_cells.any():
        loadings = _with_cells_direction(layer, shared, cov, loadings, by_cells)
    laws = []
    for (f, rows, _), loading in zip(layer.members, loadings, strict=True):
        if f is None:
            mean, own_cov = sweep.predictor[None, rows], sweep.predictor_variance[None, None, rows]
        else:
            levels = sweeps.system.groupings[f].codes[rows]
            mean, own_cov = sweep.marginals.means[f][levels].T, sweep.marginals.covs[f][levels].T
        law = Conditional(mean, loading, own_cov - product(loading, flipped(loading)))
        # No grid could follow a skew law's edge if t fixed the level's effects entirely.
        laws.append(law.blurred(SKEW_EDGE_BLUR) if f is not None and sweeps.laws[f].block.skewed else law)
    return laws


class _Shared:
    """The coefficients w that some factors' effects give to a row. Rows lie along the last axis."""

    def __init__(self, bases: dict[int, Floats], sweeps: Sweeps, sweep: Sweep) -> None:
        self.sweeps, self.sweep = sweeps, sweep
        self.from_u = {f: (basis @ sweeps.laws[f].root)[..., None] for f, basis in bases.items()}

    def with_members(self, members: Members) -> Floats:
        """Cov(member, w), as q × directions × members."""
        if members.factor is not None:
            return flipped(self._with_effects(members.factor, members.rows))
        with_rows = self.sweep.marginals.with_rows
        return np.sum([applied(to_w, with_rows[f][:, members.rows]) for f, to_w in self.from_u.items()], 0)[
            None
        ]

    def cov_with(self, other: "_Shared", rows: Ints) -> Floats:
        """Cov(w, the other's w) at these rows."""
        return np.sum(
            [product(self._with_effects(f, rows), flipped(to_w)) for f, to_w in other.from_u.items()], 0
        )

    def _with_effects(self, factor: int, rows: Ints) -> Floats:
        between = self.sweep.marginals.between
        return np.sum([product(to_w, between[f, factor][..., rows]) for f, to_w in self.from_u.items()], 0)


def _standardiser(cov: Floats) -> Floats:
    """The R for which R'w has unit covariance. A direction in which w does not vary is left at zero."""
    ridge = SHARED_RIDGE * np.abs(np.trace(cov)) + 1e-100
    return np.nan_to_num(inverse_root(cov + ridge * np.eye(len(cov))[..., None]))


def _standardised(layer: Layer, crosses: list[Floats], cov: Floats) -> list[Floats]:
    """The members' loadings on a variable, from their covariances with it, and its own in each region."""
    to_t = _standardiser(cov)
    return [
        product(cross, to_t[..., each.region]) for cross, each in zip(crosses, layer.members, strict=True)
    ]


def _with_cells_direction(
    layer: Layer, shared: _Shared, cov: Floats, loadings: list[Floats], by_cells: Bools
) -> list[Floats]:
    """The loadings, with those on what is left of each nested cell's own w, given the region's t."""
    assert layer.nested is not None
    inner, to_t = _Shared(layer.nested.bases, shared.sweeps, shared.sweep), _standardiser(cov)
    widened = []
    for members, in_cell, loading in zip(layer.members, layer.nested.in_cell, loadings, strict=True):
        on_t = product(inner.cov_with(shared, members.rows), to_t[..., members.region])
        whole = inner.cov_with(inner, members.rows)
        left = whole * (1 + SHARED_RIDGE) - product(on_t, flipped(on_t))
        own = (inner.with_members(members) - product(loading, flipped(on_t))) * _standardiser(left)
        widened.append(np.concatenate([loading, own * (in_cell & by_cells[members.region])], axis=1))
    return widened


class _LevelMean:
    """The regression of a level's η on its loads, for the regions that are levels of their finest factor."""

    def __init__(self, layer: Layer, sweeps: Sweeps, sweep: Sweep) -> None:
        self._layer, self._sweeps, self._sweep = layer, sweeps, sweep
        self._factor = f = next(iter(layer.bases))
        _, self._rows, self._region = layer.members[0]
        self._starts = np.searchsorted(self._region, np.arange(len(layer.rows)))
        self._loads = sweeps.loads[f][:, self._rows]
        self._weighted = self._loads * sweep.sites.tau[self._rows]
        grouping = sweeps.system.groupings[f]
        sites = sweep.sites.levels[f] or LevelSites.of_prior(sweeps.laws[f], grouping.n_levels)
        self._prior = sites.precision[grouping.codes[layer.rows]].T
        self._to_mean = inverse(self._sum(self._weighted, self._loads) + LEVEL_MEAN_RIDGE * self._prior)

    def blended(self, loadings: list[Floats], crosses: list[Floats], cov: Floats) -> list[Floats]:
        """From the members' loadings on w and covariances with it, and from its own covariance."""
        layer, f, groupings = self._layer, self._factor, self._sweeps.system.groupings
        with_total = [self._with_total(members) for members in layer.members]
        columns = np.sum([basis @ groupings[g].Z[self._rows].T for g, basis in layer.bases.items()], 0)
        # The fuller variable is of_w·w + of_total·T.
        of_total = product((layer.bases[f] @ self._sweeps.laws[f].root)[..., None], self._to_mean)
        of_w = np.eye(layer.dimension)[..., None] - product(of_total, self._sum(self._weighted, columns))
        fuller = [
            product(cross, flipped(of_w[..., region])) + product(total, flipped(of_total[..., region]))
            for cross, total, (_, _, region) in zip(crosses, with_total, layer.members, strict=True)
        ]
        with_w = product(of_w, cov) + product(of_total, self._sum(self._weighted, crosses[0][0]))
        fuller_cov = product(with_w, flipped(of_w))
        fuller_cov += product(self._sum(fuller[0][0], self._weighted), flipped(of_total))
        fuller = _standardised(layer, fuller, fuller_cov)

        pairs = np.trace(product(self._to_mean, self._sum(with_total[0][0], self._loads)))
        missed, overshot = (pairs - self._explained(each[0][0]) for each in (loadings, fuller))
        share = missed / (np.maximum(missed - overshot, 0) + LEVEL_MEAN_RIDGE * np.abs(pairs) + 1e-100)
        share = np.clip(share, 0, 1) * layer.whole_level
        blend = [
            own + share[members.region] * (other - own)
            for own, other, members in zip(loadings, fuller, layer.members, strict=True)
        ]
        factor = np.where(layer.whole_level, self._restraint(blend[0][0]), 1)
        return [each * factor[members.region] for each, members in zip(blend, layer.members, strict=True)]

    def _restraint(self, loading: Floats) -> Floats:
        """For each region, the factor on its loadings that leaves t some precision without the rows' sites.

        Where a few rows on a sharp edge hold most of it, the blend would credit them with more than t has.
        What is left lies between nothing and the prior's share in the precision of the level's own effects.
        """
        sweep, f, tau = self._sweep, self._factor, self._sweep.sites.tau[self._rows]
        cov = sweep.marginals.covs[f][self._sweeps.system.groupings[f].codes[self._layer.rows]].T
        most = 1 - KEPT_PRIOR_SHARE / np.trace(product(inverse(cov), inverse(self._prior)))
        odds = tau / np.maximum(1 - tau * sweep.predictor_variance[self._rows], 1e-12)
        squared, length = np.ones(len(most)), (loading * loading).sum(0)
        for _ in range(RESTRAINING_STEPS):
            weight = squared[self._region] * odds
            credited = eigh(self._sum(loading * (weight / (1 + weight * length)), loading))[0].max(0)
            squared = np.minimum(squared * most / np.maximum(credited, 1e-12), 1)
        return np.sqrt(squared)

    def _with_total(self, members: Members) -> Floats:
        """Cov(member, T), as q × the level's q × members."""
        f, marginals, prior = self._factor, self._sweep.marginals, self._prior[..., members.region]
        if members.factor is None:
            return (self._loads - applied(prior, marginals.with_rows[f][:, members.rows]))[None]
        cross = -product(marginals.between[members.factor, f][..., members.rows], prior)
        return cross + np.eye(len(prior))[..., None] if members.factor == f else cross

    def _explained(self, loading: Floats) -> Floats:
        """Each region's weighted sum of covariances over pairs of rows, as these loadings would have it.

        What they leave of two rows in one cell is taken to be the same variable.
        """
        layer, rest = self._layer, self._sweep.predictor_variance[self._rows] - (loading * loading).sum(0)
        left, right = self._sum(self._weighted, loading), self._sum(loading, self._loads)
        on_t = np.trace(product(self._to_mean, product(left, right)))
        weighted, loads = (x * np.sqrt(np.maximum(rest, 0)) for x in (self._weighted, self._loads))
        cells, count, region, _ = layer.inner_cells
        by_cell = (applied(self._to_mean[..., region], (cells @ weighted.T).T) * (cells @ loads.T).T).sum(0)
        by_row = (applied(self._to_mean[..., self._region], weighted) * loads).sum(0) * (1 + count @ cells)
        return on_t + np.add.reduceat(by_row, self._starts) - np.bincount(region, count * by_cell, len(on_t))

    def _sum(self, left: Floats, right: Floats) -> Floats:
        """Σ left·right' over each region's rows."""
        return np.add.reduceat(left[:, None] * right, self._starts, axis=-1)

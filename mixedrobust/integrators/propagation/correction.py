"""What expectation propagation leaves out of the log-likelihood, region by region.

Let q be the normal model, and ε each true factor over its site, scaled to have mean 1 under q. The true
likelihood is the approximate one times E_q[Π ε], at any sites. Within a region, let t be the standardised
coefficients that its members share. They are nearly independent given t, so each cell adds its count times

    log E_t [ Π E_q(ε | t) ]

Given t a member is normal with mean m + Ct and covariance R = V − CC', where C is its covariance with t.
E_q(ε | t) then comes from dividing the site out, and asking the true law for log Z. With one factor this is
exact. It extends the factorised correction of Cseke and Heskes (2011).

The sum hardly depends on the sites, so its gradient is taken with them held still. The slopes in m, C and R
come with log Z, which leaves only the normal model to be differenced.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedrobust.arrays import Bools, Floats, Ints, in_batches
from mixedrobust.integrators.propagation.conditioning import Conditional, conditionals
from mixedrobust.integrators.propagation.grids import Grid, grids, nested_grids
from mixedrobust.integrators.propagation.levels import LevelSites, TiltedLevels
from mixedrobust.integrators.propagation.regions import Cells, Layer, Layers, Members
from mixedrobust.integrators.propagation.sweeps import RowCavities, Sweep, Sweeps
from mixedrobust.integrators.stacks import applied, inverse, product
from mixedrobust.integrators.tolerances import (
    CELL_GRID_TOLERANCE,
    CORRECTION_CELLS_AT_ONCE,
    CROSSED_DOUBT,
    CROSSED_EDGE_DOUBT,
    EDGE_REACH,
    FACTORISED_CELLS_DOUBT,
    GRID_EDGE_TOLERANCE,
    GRID_STEP_TOLERANCE,
    LEAST_DOUBT,
    MOST_LEVEL_GAIN,
    NESTED_EDGE_TOLERANCE,
    SHARP_CELL,
    SHARP_EDGE,
    SHARP_ROWS,
    SKEW_DOUBT,
    WEAK_DEPENDENCE,
)
from mixedrobust.laws.mixing.interface import normalised
from mixedrobust.laws.response.rows import RowLaw


@dataclass(eq=False)
class LawSlopes:
    """The correction's slopes in the true laws' parameters, with the normal model held still."""

    by_log_scale: Floats  # for each row
    by_row_parameters: Floats  # coordinates × rows
    by_mixing: list[Floats]  # for each factor
    by_turn: list[Floats]  # for each factor, in the first row of its law's `turn`


class _AtNodes(NamedTuple):
    """Some members at a grid's nodes."""

    log_ratio: Floats  # members × nodes: log E_q(ε | t)
    slopes: Callable[[Floats], Conditional]  # of its sum with these weights; it adds to the laws' slopes too


class _Kind:
    """One kind of a layer's members, with the slopes that the layer's cells have given them."""

    def __init__(self, members: Members, given_t: Conditional, first_column: int) -> None:
        self.members, self.given_t, self.first_column = members, given_t, first_column
        self.slopes = Conditional(*(np.zeros(part.shape) for part in given_t))
        self.uses = np.zeros(len(members.rows))  # the net count of its cells


class Correction:
    """The correction at the sites of one sweep.

    `law_of_rows` gives the law of the rows with these numbers, which may repeat.
    """

    def __init__(
        self,
        layers: Layers,
        sweeps: Sweeps,
        sweep: Sweep,
        law_of_rows: Callable[[Ints], RowLaw],
        *,
        with_slopes: bool,
    ) -> None:
        self._sweeps, self._sweep = sweeps, sweep
        here, aside = (sweeps.normal_sites(sweep.predictor + k * sweeps.row_law.scale) for k in (0, 3))
        self._normal_rows = np.allclose(here[0], aside[0], rtol=1e-9, atol=0) and here[0].all()
        self._sweep = sweep = self._linked_sweep(sweeps)
        with_sites = [f for f, sites in enumerate(sweep.sites.levels) if sites is not None]
        self._layers = layers.of((*with_sites,) if self._normal_rows else (None, *with_sites))
        self._law_of_rows, self._with_slopes = law_of_rows, with_slopes
        self.law_slopes = LawSlopes(
            np.zeros(len(sweep.predictor)),
            np.zeros(sweep.rows.by_parameters.shape),
            [np.zeros(len(law.block.mixing.lower)) for law in sweeps.laws],
            [np.zeros(len(law.turn)) for law in sweeps.laws],
        )
        self._by_cells = [self._needs_cells(layer) for layer in self._layers]
        self._kinds = [self._kinds_of(*each) for each in zip(self._layers, self._by_cells, strict=True)]
        self._layers = [self._tapered(*each) for each in zip(self._layers, self._kinds, strict=True)]
        integrals = [
            self._integrated(*each) for each in zip(self._layers, self._kinds, self._by_cells, strict=True)
        ]
        self.by_region = [values for values, _ in integrals]
        self.unresolved = [errors for _, errors in integrals]

    @property
    def loglik(self) -> float:
        """The corrected value."""
        return self._sweep.loglik + float(sum(values.sum() for values in self.by_region))

    @property
    def size(self) -> float:
        """The sum of the regions' corrections, without their signs."""
        return float(sum(np.abs(values).sum() for values in self.by_region))

    def doubt(self, edge_share: float) -> float:
        """About how far that may be from the truth, given the `edge_share` of the rows' law."""
        doubt, if_crossed = 0.0, CROSSED_EDGE_DOUBT if edge_share < SHARP_ROWS else CROSSED_DOUBT
        for layer, by_cells, values, errors in zip(
            self._layers, self._by_cells, self.by_region, self.unresolved, strict=True
        ):
            share = if_crossed if layer.crossed else LEAST_DOUBT
            if any(f is not None and self._sweeps.laws[f].block.skewed for f, _, _ in layer.members):
                share = max(share, SKEW_DOUBT)
            divided = not layer.crossed and len(layer.inner_cells.times) > 0
            shares = np.where(by_cells | (not divided), share, FACTORISED_CELLS_DOUBT)
            doubt += float(np.linalg.norm(errors) + abs(shares @ values))
        return doubt

    def by_group(self, codes: Ints) -> Floats:
        """Each group's share. `codes` give each row's group, within which every level lies."""
        shares = np.zeros(codes.max() + 1)
        for layer, values in zip(self._layers, self.by_region, strict=True):
            shares += np.bincount(codes[layer.rows], values, len(shares))
        return shares

    def gain(self, sweeps: Sweeps) -> float:
        """To first order, what the corrected value gains at a nearby θ and the same sites.

        The parameters of the rows' law and of the mixing laws act through `law_slopes` as well.
        """
        sweep = self._linked_sweep(sweeps)
        change = sweep.loglik - self._sweep.loglik
        for before, after, slopes in zip(
            self._sweeps.laws, sweeps.laws, self.law_slopes.by_turn, strict=True
        ):
            change += slopes @ (after.turn[0] - before.turn[0])
        for layer, kinds, by_cells in zip(self._layers, self._kinds, self._by_cells, strict=True):
            for kind, moved in zip(kinds, conditionals(layer, sweeps, sweep, by_cells), strict=True):
                for slopes, old, new in zip(kind.slopes, kind.given_t, moved, strict=True):
                    change += np.vdot(slopes, new - old)
                old, new = (_log_scaling(sweeps, at, kind.members) for at in (self._sweep, sweep))
                change -= kind.uses @ (new - old)
        return float(change)

    def _linked_sweep(self, sweeps: Sweeps) -> Sweep:
        """The sweep at our sites. Normal rows are their own sites at every θ, and so need no correction."""
        sites = self._sweep.sites
        if self._normal_rows:
            tau, nu = sweeps.normal_sites(self._sweep.predictor)
            sites = sites._replace(tau=tau, nu=nu)
        return sweeps.sweep(sites, linked=True)

    def _needs_cells(self, layer: Layer) -> Bools:
        """The regions whose nested cells must be integrated given t, which neither fixes nor ignores them."""
        needed = np.zeros(len(layer.rows), bool)
        if layer.nested is not None:
            given_t = conditionals(layer, self._sweeps, self._sweep, needed)
            for members, in_cell, law in zip(layer.members, layer.nested.in_cell, given_t, strict=True):
                explained, left = law.loading[0, 0] ** 2, law.cov[0, 0]
                partly = (explained > WEAK_DEPENDENCE * left) & (left > WEAK_DEPENDENCE * explained)
                needed[members.region[in_cell & partly]] = True
        return needed

    def _kinds_of(self, layer: Layer, by_cells: Bools) -> list[_Kind]:
        columns = np.cumsum([0, *(len(members.rows) for members in layer.members)])
        given_t = conditionals(layer, self._sweeps, self._sweep, by_cells)
        return [_Kind(*each) for each in zip(layer.members, given_t, columns[:-1], strict=True)]

    def _tapered(self, layer: Layer, kinds: list[_Kind]) -> Layer:
        """The layer, in which a region counts as only part of a level if its cavity would pull without end.

        Crossed rows are not quite independent given t, so dividing out all their sites can take away more
        precision than t has. Only the rows' own tails would then hold the integral, and long ones do not.
        """
        members, (_, loading, cov) = kinds[0].members, kinds[0].given_t
        if not layer.crossed or members.factor is not None:
            return layer
        sweep, rows, loading = self._sweep, members.rows, loading[0]
        tau, by_region = sweep.sites.tau[rows], _incidence(members.region)
        cavities = RowCavities.of(tau, sweep.sites.nu[rows], sweep.predictor[rows], cov[0, 0])
        pull = loading / cavities.shrinkage
        lost = by_region @ (tau * pull[:, None] * loading).reshape(-1, len(rows)).T
        slope = by_region @ (pull * cavities.site_slope).T
        # The cavity's peak is no higher than allowed if, and only if, this matrix is positive definite.
        spare = np.eye(len(loading)) - lost.reshape(-1, len(loading), len(loading))
        spare -= slope[:, None] * slope[..., None] / (2 * MOST_LEVEL_GAIN)
        wild = np.linalg.eigvalsh(spare)[:, 0] <= 0
        cells = layer.cells
        return replace(layer, cells=cells._replace(partial=cells.partial | wild[cells.region]))

    def _integrated(self, layer: Layer, kinds: list[_Kind], by_cells: Bools) -> tuple[Floats, Floats]:
        """Each region's correction, and the doubt that even the finest grid left about it."""
        values, unresolved = np.zeros((2, len(layer.rows)))
        sizes = np.bincount(np.concatenate([members.region for members in layer.members]))
        routes: list[tuple[Ints, Iterable[tuple[Grid, Grid | None]]]] = [
            (np.flatnonzero(~by_cells), zip(grids(layer.dimension), repeat(None))),
            (np.flatnonzero(by_cells), nested_grids(self._has_sharp_cells(layer))),
        ]
        edged = self._with_edges(kinds, len(values))
        for pending, ladder in routes:
            for rule, inner in ladder if len(pending) else ():
                waiting = edged[pending] & (not rule.follows_edges)
                ready, nodes = (
                    pending[~waiting],
                    len(rule.log_weight) * (len(inner.log_weight) if inner else 1),
                )
                for batch in in_batches(sizes[ready] * nodes, CORRECTION_CELLS_AT_ONCE):
                    regions = ready[batch]
                    values[regions], unresolved[regions] = self._on_grid(layer, kinds, regions, rule, inner)
                if not len(pending := pending[waiting | (unresolved[pending] > 0)]):
                    break
        return values, unresolved

    def _has_sharp_cells(self, layer: Layer) -> bool:
        """Whether the law of a nested cell's own effect is all but cut off."""
        if layer.nested is None:
            return False
        law = self._sweeps.laws[next(iter(layer.nested.bases))]
        return bool(law.block.skewed and abs(law.turn[0, -1]) < SHARP_CELL)

    def _with_edges(self, kinds: list[_Kind], count: int) -> Bools:
        """The regions in which t leads a level over the edge of a skew law. Coarse grids may miss that."""
        edged = np.zeros(count, bool)
        for kind in kinds:
            if (f := kind.members.factor) is not None and self._sweeps.laws[f].block.skewed:
                (mean, loading, cov), (*delta, rho) = kind.given_t, self._sweeps.laws[f].turn[0]
                along_t = (np.tensordot(delta, loading, 1) ** 2).sum(0)
                blur = np.dot(delta, np.tensordot(delta, cov, 1)) + rho**2
                near = np.dot(delta, mean) ** 2 < EDGE_REACH**2 * along_t
                edged[kind.members.region[near & (blur < SHARP_EDGE * along_t)]] = True
        return edged

    def _on_grid(
        self, layer: Layer, kinds: list[_Kind], regions: Ints, rule: Grid, inner: Grid | None
    ) -> tuple[Floats, Floats]:
        """These regions' corrections, and the errors of those in doubt. The others' slopes are recorded.

        With an `inner` grid, each nested cell is integrated given t, and then acts as one member.
        """
        parts = [(kind, some) for kind in kinds if len(some := _within(kind.members.region, regions))]
        points = _with_inner(rule.points, inner, kinds[0].given_t.loading.shape[1])
        at_nodes = [self._at_nodes(kind, some, points, rule.blur) for kind, some in parts]
        log_ratio = np.vstack([each.log_ratio for each in at_nodes])
        log_ratio[~np.isfinite(log_ratio)] = -1e100
        columns = np.concatenate([kind.first_column + some for kind, some in parts])
        owner = np.searchsorted(regions, np.concatenate([kind.members.region[some] for kind, some in parts]))
        tame = np.concatenate([self._is_tame(kind, some) for kind, some in parts])
        if inner is None:
            cells = layer.cells.take(_within(layer.cells.region, regions))
            cells = cells._replace(
                incidence=cells.incidence[:, columns], region=np.searchsorted(regions, cells.region)
            )
        else:
            assert layer.nested is not None
            _, first, unit = np.unique(layer.nested.unit[columns], return_index=True, return_inverse=True)
            terms = (_incidence(unit) @ log_ratio).reshape(len(first), -1, len(inner.log_weight))
            given_t, log_ratio = normalised(terms + inner.log_weight, axis=2)
            owner, tame = owner[first], tame[first] | (np.bincount(unit) > 1)
            cells = Cells(
                _incidence(owner),
                np.ones(len(regions)),
                np.arange(len(regions)),
                np.zeros(len(regions), bool),
            )
        edge = GRID_EDGE_TOLERANCE if inner is None else NESTED_EDGE_TOLERANCE
        values, errors, weights = _summed(cells, log_ratio, owner, tame, rule, edge)
        if inner is not None and not inner.last:
            for change in np.log(given_t @ inner.variants).transpose(2, 0, 1):
                gap = np.abs(_summed(cells, log_ratio + change, owner, tame, rule, edge)[0] - values)
                errors += np.where(gap < CELL_GRID_TOLERANCE, 0, gap)
        if self._with_slopes and (done := (errors == 0) | rule.last).any():
            weights *= done[owner, None]
            if inner is not None:
                weights = (weights[..., None] * given_t).reshape(len(weights), -1)[unit]
            ends = np.cumsum([len(some) for _, some in parts])[:-1]
            for (kind, some), each, own in zip(parts, at_nodes, np.split(weights, ends), strict=True):
                kind.uses[some] += own.sum(1)
                for total, part in zip(kind.slopes, each.slopes(own), strict=True):
                    total[..., some] += part
        return values, errors

    def _is_tame(self, kind: _Kind, some: Ints) -> Bools:
        """Whether each member's own integral exists."""
        if (f := kind.members.factor) is None:
            return np.ones(len(some), bool)
        levels = self._sweep.levels[f]
        assert levels is not None
        return levels.tame[self._sweeps.system.groupings[f].codes[kind.members.rows[some]]]

    def _at_nodes(self, kind: _Kind, some: Ints, points: Floats, blur: float) -> _AtNodes:
        members = Members(kind.members.factor, kind.members.rows[some], kind.members.region[some])
        given_t = kind.given_t.take(some)
        if members.factor is None:
            log_ratio, slopes = self._rows_at_nodes(members.rows, given_t.blurred(blur), points)
        else:
            log_ratio, slopes = self._levels_at_nodes(members, members.factor, given_t.blurred(blur), points)

        def before_blur(weights: Floats) -> Conditional:
            by_mean, by_loading, by_cov = slopes(weights)
            by_loading = np.sqrt(1 - blur) * by_loading + 2 * blur * product(by_cov, given_t.loading)
            return Conditional(by_mean, by_loading, by_cov)

        return _AtNodes(log_ratio, before_blur)

    def _rows_at_nodes(self, rows: Ints, given_t: Conditional, points: Floats) -> _AtNodes:
        sweep, shift = self._sweep, given_t.loading[0].T @ points
        tau, nu, mean = (x[rows, None] for x in (sweep.sites.tau, sweep.sites.nu, sweep.predictor))
        cavities = RowCavities.of(tau, nu, mean + shift, given_t.cov[0, 0, :, None])
        tilted = self._law_of_rows(rows.repeat(shift.shape[1])).tilted(
            cavities.mean.ravel(), cavities.variance.repeat(shift.shape[1])
        )
        site_slope = nu - tau * mean
        log_ratio = tilted.log_z.reshape(shift.shape) + cavities.log_factor - sweep.row_logliks[rows, None]
        log_ratio -= shift * (site_slope - 0.5 * tau * shift)

        def slopes(weights: Floats) -> Conditional:
            def weighted(values: Floats) -> Floats:
                products = weights * values.reshape(*values.shape[:-1], *shift.shape)
                return np.where(np.isfinite(products), products, 0)

            alpha, kappa = (x.reshape(shift.shape) for x in (tilted.alpha, tilted.kappa))
            first = (alpha - cavities.site_slope) / cavities.shrinkage
            second = first * first + (tau - kappa / cavities.shrinkage) / cavities.shrinkage
            self.law_slopes.by_log_scale[rows] += weighted(tilted.by_log_scale).sum(-1)
            self.law_slopes.by_row_parameters[:, rows] += weighted(tilted.by_parameters).sum(-1)
            by_shift = weighted(first.ravel())
            return Conditional(
                (by_shift.sum(1) + weights.sum(1) * site_slope[:, 0])[None],
                (points @ by_shift.T)[None],
                0.5 * weighted(second.ravel()).sum(1)[None, None],
            )

        return _AtNodes(log_ratio, slopes)

    def _levels_at_nodes(self, members: Members, f: int, given_t: Conditional, points: Floats) -> _AtNodes:
        law, sites, (q, count) = self._sweeps.laws[f], self._sweep.sites.levels[f], given_t.mean.shape
        assert sites is not None
        nodes = points.shape[1]
        levels = self._sweeps.system.groupings[f].codes[members.rows].repeat(nodes)
        sites = LevelSites(sites.precision[levels], sites.linear[levels])
        mean = (given_t.mean[..., None] + given_t.loading.swapaxes(1, 2) @ points).reshape(q, -1)
        cov = given_t.cov.repeat(nodes, axis=2)
        tilted = TiltedLevels(law, sites, mean.T, cov.T)
        log_ratio = (tilted.log_z + sites.half_distance(mean.T)).reshape(count, nodes)

        def slopes(weights: Floats) -> Conditional:
            if law.slopes:
                self.law_slopes.by_mixing[f] += np.nan_to_num(tilted.by_mixing) @ weights.ravel()
            if law.block.skewed:
                self.law_slopes.by_turn[f] += np.nan_to_num(tilted.by_turn) @ weights.ravel()
            precision, move = inverse(given_t.cov), np.nan_to_num(tilted.mean.T - mean)
            excess = np.nan_to_num(tilted.cov.T - cov) + move * move[:, None]
            excess = (excess.reshape(q, q, count, nodes) * weights).sum(-1)
            move = move.reshape(q, count, nodes) * weights
            return Conditional(
                applied(precision, move.sum(-1)),
                product(precision, (move @ points.T).swapaxes(1, 2)),
                0.5 * product(product(precision, excess), precision),
            )

        return _AtNodes(log_ratio - _log_scaling(self._sweeps, self._sweep, members)[:, None], slopes)


def _summed(
    cells: Cells, log_ratio: Floats, owner: Ints, tame: Bools, rule: Grid, edge_tolerance: float
) -> tuple[Floats, Floats, Floats]:
    """Each region's value, its error if that is too large, and the value's slopes in `log_ratio`.

    A member alone integrates to 1. Dividing by what the grid makes of that removes most of the grid's error.
    A part of a level keeps the others' sites, which would pull it without end, so its integrand is tapered.
    """
    alone = -(cells.times @ cells.incidence) * tame
    count, region = np.r_[cells.times, alone], np.r_[cells.region, owner]
    terms = np.vstack([cells.incidence @ log_ratio, log_ratio]) + rule.log_weight
    terms[np.flatnonzero(cells.partial)] += rule.log_taper
    probability, logs = normalised(terms, axis=1)
    changes = np.log(probability @ rule.variants)
    in_phase, out_of_phase, sooner = (np.bincount(region, count * change) for change in changes.T)
    by_step, by_edge = np.hypot(in_phase, out_of_phase), np.abs(sooner)
    settled = (by_step < GRID_STEP_TOLERANCE) & (by_edge < edge_tolerance)
    of_cells, of_members = np.split(probability * count[:, None], [len(cells.times)])
    errors = np.where(settled, 0, by_step + by_edge)
    return np.bincount(region, count * logs), errors, cells.incidence.T @ of_cells + of_members


def _with_inner(points: Floats, inner: Grid | None, dimension: int) -> Floats:
    """Each point with each of the inner grid's, or else with zeros in the further directions."""
    if inner is None:
        return np.vstack([points, np.zeros((dimension - len(points), points.shape[1]))])
    return np.vstack([points.repeat(len(inner.log_weight), axis=1), np.tile(inner.points, points.shape[1])])


def _incidence(codes: Ints) -> sparse.csr_array:
    """The matrix that sums by code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _log_scaling(sweeps: Sweeps, sweep: Sweep, members: Members) -> Floats:
    """The logs of the numbers by which the members' ε were divided, so as to have mean 1."""
    if (f := members.factor) is None:
        return sweep.row_logliks[members.rows]
    levels, sites = sweep.levels[f], sweep.sites.levels[f]
    assert levels is not None
    assert sites is not None
    logs = levels.log_z + sites.half_distance(sweep.marginals.means[f])
    return logs[sweeps.system.groupings[f].codes[members.rows]]


def _within(sorted_regions: Ints, regions: Ints) -> Ints:
    """The places in a sorted array that hold any of these regions."""
    starts, ends = (np.searchsorted(sorted_regions, regions + side) for side in (0, 1))
    sizes = ends - starts
    return np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)

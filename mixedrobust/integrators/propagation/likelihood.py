"""The likelihood by expectation propagation (Minka, 2001), with all sites updated at once.

Each row's likelihood, and each level's law if it is not normal, is replaced by a Gaussian site. That leaves a
weighted normal mixed model. A sweep solves it, divides each site out of its marginal to get a cavity, and
moves the site towards the one that gives the marginal the moments that the true factor gives the cavity.
For a row with cavity N(m, v), and α and κ from its law,

    τ = max(0, κ / (1 − vκ))        ν = α (1 + vτ) + mτ

Without that clipping, and the levels' like it, the sweeps can diverge. With it the score, which is Fisher's
identity under the tilted laws, is not quite the value's gradient. The estimate is the score's root.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.by_rows import ByRows, RowScores
from mixedrobust.integrators.interface import Posterior, RowPosterior
from mixedrobust.integrators.propagation.groups import group_logliks
from mixedrobust.integrators.propagation.levels import FactorLaw, LevelSites, TiltedLevels
from mixedrobust.integrators.propagation.stacks import applied, eigh, flipped, inverse_root, product
from mixedrobust.integrators.propagation.system import Marginals, SiteSystem
from mixedrobust.laws.family import Family
from mixedrobust.laws.rows import RowLaw, Tilted
from mixedrobust.problem.clusters import Clusters
from mixedrobust.problem.problem import Problem
from mixedrobust.search.newton import Objective

# Changes in a site are measured in units of its marginal. Sweeps end once the greatest has fallen by a
# factor, as long as it then lies between two limits.
_FALL, _TIGHT, _LOOSE = 2e-3, 1e-8, 3e-4
_GOOD_ENOUGH = 3e-3
_NEARBY = 5e-3  # a step in θ, in its scales, that may be meant as a difference
_MOST_SWEEPS = 150
_DAMPING, _SETTLED = 0.7, 0.3
_MEMORY = 5  # sweeps that Anderson's extrapolation draws on
_FAR_BELOW = 10.0


class Sites(NamedTuple):
    """A row's is on its whole linear predictor, so that it stays apt when β moves."""

    tau: Floats
    nu: Floats
    levels: list[LevelSites | None]  # None for a normal law, which needs none

    def flat(self) -> Floats:
        return np.concatenate(
            [self.tau, self.nu, *(x.T.ravel() for sites in self.levels if sites for x in sites)]
        )

    def like(self, flat: Floats) -> "Sites":
        sizes = [len(self.tau)] * 2 + [x.size for sites in self.levels if sites for x in sites]
        tau, nu, *rest = np.split(flat, np.cumsum(sizes)[:-1])
        parts = iter(rest)
        return Sites(
            tau,
            nu,
            [
                sites and LevelSites(*(next(parts).reshape(x.T.shape).T for x in sites))
                for sites in self.levels
            ],
        )

    @property
    def proper(self) -> bool:
        """Whether the levels' sites are normal laws."""
        matrices = [sites.precision for sites in self.levels if sites]
        return all(eigh(P.T)[0].min() > 0 for P in matrices)


@dataclass(frozen=True, eq=False)
class Sweep:
    """The normal model at some sites, and the true factors against its cavities."""

    sites: Sites
    wanted: Sites
    importance: Floats  # turns a change in the flat sites into one in units of their marginals
    loglik: float
    row_logliks: Floats  # each row's share of it
    marginals: Marginals  # of u
    rows: Tilted
    predictor_variance: Floats
    shrinkage: Floats  # the marginal variance of each row's predictor over its cavity's
    levels: list[TiltedLevels | None]


class _Settled(NamedTuple):
    theta: Floats
    sites: Sites
    change: float  # what one more sweep would make


class Propagation(ByRows):
    exact = False

    def __init__(self, problem: Problem, family: Family, n_masses: int = 0) -> None:
        super().__init__(problem, family, n_masses)
        self._anchor: _Settled | None = None
        self._neighbour: _Settled | None = None
        self._highest = -np.inf

    @classmethod
    def refusal(cls, problem: Problem, family: Family) -> str | None:
        if (refusal := super().refusal(problem, family)) is None and family.mixes_groups:
            return (
                "Censoring with per-group or joint errors takes one random effect, and this formula has "
                "several. "
                'Use row-wise errors, such as "row-t".'
            )
        return refusal

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        return self._value_and_score(*self._settled(theta))

    def rough_near(self, theta: Floats) -> Objective:
        """One undamped step of the sites stands in for their convergence."""
        sites = self._settled(theta)[1].sites

        def rough(point: Floats) -> tuple[float, Floats]:
            sweeps = self._sweeps(point)
            return self._value_and_score(sweeps.laws, sweeps.sweep(sweeps.sweep(sites).wanted))

        return rough

    def _value_and_score(self, laws: list[FactorLaw], found: Sweep) -> tuple[float, Floats]:
        tilted, rows = found.rows, self.problem.rows
        score = self.score_of_rows(RowScores(tilted.alpha, tilted.by_log_scale, tilted.by_parameters))
        for number, (law, grouping, levels) in enumerate(
            zip(laws, rows.groupings, found.levels, strict=True)
        ):
            by_matrix = (law.turn @ (_by_effects(found, law, number, grouping.codes) @ grouping.Z)).T
            by_location = tilted.alpha @ grouping.Z
            by_matrix[:, 0] -= law.shift * by_location
            law.block.place_matrix(by_matrix, score)
            if levels is not None and law.slopes:
                centring = (law.skew @ by_location) * law.mixing.half_normal_mean_slopes() if law.shift else 0
                score[law.block.mixing.place] = levels.by_mixing.sum(1) - centring
        return found.loglik + self.unit_shift, score

    def cluster_scores(self, theta: Floats, clusters: Clusters) -> Floats:
        laws, found = self.converged(theta)
        tilted, rows = found.rows, self.problem.rows
        of_rows = RowScores(tilted.alpha, tilted.by_log_scale, tilted.by_parameters)
        scores = self.cluster_scores_of_rows(of_rows, clusters)
        for number, (law, grouping, levels) in enumerate(
            zip(laws, rows.groupings, found.levels, strict=True)
        ):
            by_effects = law.turn @ _by_effects(found, law, number, grouping.codes)
            by_matrix = np.array([clusters.sum_rows(by_effects * column) for column in grouping.Z.T])
            by_location = clusters.sum_rows(tilted.alpha * grouping.Z.T)
            by_matrix[:, 0] -= law.shift * by_location
            law.block.place_matrix(by_matrix, scores)
            if levels is not None and law.slopes:
                by_mixing = clusters.sum_levels(levels.by_mixing, number)
                if law.shift:
                    by_mixing -= np.outer(law.mixing.half_normal_mean_slopes(), law.skew @ by_location)
                scores[law.block.mixing.place] = by_mixing
        return scores

    def posterior(self, theta: Floats) -> tuple[Posterior, ...]:
        (laws, found), posteriors = self.converged(theta), []
        for number, (law, levels) in enumerate(zip(laws, found.levels, strict=True)):
            mean, cov = (
                (found.marginals.means[number], found.marginals.covs[number])
                if levels is None
                else (levels.mean, levels.cov)
            )
            moments = self.coordinates.moments_to_data(
                law.location + mean @ law.root.T, law.root @ cov @ law.root.T, number
            )
            codes = self.problem.rows.groupings[number].codes
            weights = (
                np.ones(len(mean)) if levels is None else levels.weight,
                np.bincount(codes, found.rows.weight) / np.bincount(codes),
            )
            logliks = (
                group_logliks(self.problem, laws, found, codes)
                if number == self.problem.given.outermost
                else None
            )
            posteriors.append(Posterior(*moments, logliks, *weights))
        return tuple(posteriors)

    def group_posterior(self, theta: Floats) -> Posterior:
        """With nested factors, that of the outermost."""
        return self.posterior(theta)[self.problem.given.outermost or 0]

    def standard_row_posterior(self, theta: Floats) -> RowPosterior:
        tilted = self.converged(theta)[1].rows
        return RowPosterior(tilted.weight, tilted.response)

    def converged(self, theta: Floats) -> tuple[list[FactorLaw], Sweep]:
        """The laws and the last sweep, to full precision."""
        with np.errstate(all="ignore"):
            return self._settled(theta, _TIGHT)

    def _sweeps(self, theta: Floats) -> "_Sweeps":
        laws, rows = [FactorLaw(block, theta) for block in self.scale_blocks], self.problem.rows
        fixed = rows.X @ theta[self.beta]
        for law, grouping in zip(laws, rows.groupings, strict=True):
            fixed += grouping.Z @ law.location
        return _Sweeps(self.problem.prepared(SiteSystem), laws, self.row_law(theta), fixed)

    def _settled(self, theta: Floats, tolerance: float | None = None) -> tuple[list[FactorLaw], Sweep]:
        """The sweeps start from the sites of the anchor: the last point that was no wild trial.

        Points beside it leave it in place, and start from its sites at full precision, so that their
        differences are as precise as each one's own convergence.
        """
        sweeps, anchor = self._sweeps(theta), self._anchor
        if anchor is None:
            found, change = sweeps.run(sweeps.first_sites(self.problem.rows.y), tolerance)
        elif 0 < np.abs((theta - anchor.theta) / self.scales(theta)).max() < _NEARBY:
            if anchor.change > 100 * _TIGHT:
                settled, change = self._sweeps(anchor.theta).run(anchor.sites, 100 * _TIGHT)
                anchor = self._anchor = _Settled(anchor.theta, settled.sites, change)
            sites, last = anchor.sites, self._neighbour
            # The other end of a central difference mirrors the first.
            if last is not None and np.allclose(theta + last.theta, 2 * anchor.theta, rtol=0, atol=1e-14):
                sites, tolerance = (
                    sites.like(2 * sites.flat() - last.sites.flat()),
                    tolerance or 10 * last.change or None,
                )
            found, change = sweeps.run(sites._replace(tau=np.maximum(sites.tau, 0)), tolerance)
            self._neighbour = _Settled(theta.copy(), found.sites, change)
            return sweeps.laws, found
        else:
            same = np.array_equal(theta, anchor.theta)
            found, change = sweeps.run(anchor.sites, tolerance or (_LOOSE if same else None))
        if found.loglik > self._highest - _FAR_BELOW:
            self._anchor, self._neighbour = _Settled(theta.copy(), found.sites, change), None
            self._highest = max(self._highest, found.loglik)
        return sweeps.laws, found


def _by_effects(found: Sweep, law: FactorLaw, number: int, codes: Ints) -> Floats:
    """For each row, E[w ∂ log p(y | η) / ∂η] for one factor's w, in the basis of u and e."""
    tilted, levels, with_rows = found.rows, found.levels[number], found.marginals.with_rows[number]
    by_u = (found.marginals.means[number] if levels is None else levels.mean)[codes].T * tilted.alpha
    by_u -= with_rows * (by_variance := tilted.kappa / found.shrinkage)
    by_e = np.zeros(len(codes))
    if levels is not None and law.block.skewed:
        by_e = levels.hidden_mean[codes] * tilted.alpha
        by_e -= (levels.hidden_slope[codes].T * with_rows).sum(0) * by_variance
    return np.vstack([by_u, by_e])


class _Sweeps:
    def __init__(self, system: SiteSystem, laws: list[FactorLaw], row_law: RowLaw, fixed: Floats) -> None:
        self.system, self.laws, self.row_law, self.fixed = system, laws, row_law, fixed
        self.loads = [law.root.T @ grouping.Z.T for law, grouping in zip(laws, system.groupings, strict=True)]

    def first_sites(self, y: Floats) -> Sites:
        """From reweighted least squares, which starts by blaming the errors for any wild row."""
        counts = [grouping.n_levels for grouping in self.system.groupings]
        levels = [
            None if law.normal else law.first_sites(count)
            for law, count in zip(self.laws, counts, strict=True)
        ]
        mean, variance = self.fixed, np.sum([(load * load).sum(0) for load in self.loads], axis=0)
        for _ in range(4):
            tilted = self.row_law.tilted(mean, variance)
            tau = tilted.weight / self.row_law.scale**2
            found = self.system.solve(self.loads, tau, tau * (y - self.fixed))
            parts = list(zip(self.loads, found.means, found.with_rows, self.system.groupings, strict=True))
            mean = self.fixed + sum(
                (load * means.T.take(grouping.codes, axis=1)).sum(0) for load, means, _, grouping in parts
            )
            variance = variance / 4
        return Sites(tau, tau * y, levels)

    def run(self, sites: Sites, tolerance: float | None = None) -> tuple[Sweep, float]:
        """Damped steps, and once they have settled, Anderson's extrapolation from the last few.

        Gives the last sweep, and the change that is still worth making.
        """
        damping, last = _DAMPING, np.inf
        points: list[Floats] = []
        steps: list[Floats] = []
        for _ in range(_MOST_SWEEPS):
            found = self.sweep(sites)
            here = sites.flat()
            step = found.wanted.flat() - here
            change = float(np.abs(step * found.importance).max())
            if not np.isfinite(change + found.loglik):
                break
            tolerance = tolerance or float(np.clip(_FALL * change, _TIGHT, _LOOSE))
            if change < tolerance:
                return found, change
            if change > _SETTLED or change > 2 * last:
                points, steps = [], []
                damping = max(0.7 * damping, 0.15) if change > last else damping
            points, steps, last = [*points[-_MEMORY:], here], [*steps[-_MEMORY:], step], change
            sites = found.sites.like(
                here + (damping if change > _SETTLED or damping < _DAMPING else 1) * step
            )
            if len(points) > 1:
                moves, falls = np.diff(points, axis=0), np.diff(steps, axis=0)
                scaled = falls * found.importance
                products = scaled @ scaled.T
                shares = np.linalg.solve(
                    products + 1e-10 * np.diag(products.diagonal() + 1e-290),
                    scaled @ (step * found.importance),
                )
                leap = found.sites.like(here + step - shares @ (moves + falls))
                # A site that is clipped must not overshoot zero.
                leap = leap._replace(tau=np.maximum(leap.tau, 0))
                sites = leap if leap.proper else sites
        if change < _GOOD_ENOUGH:
            return found, 0.0
        raise np.linalg.LinAlgError("the sites did not settle")

    def sweep(self, sites: Sites) -> Sweep:
        groupings, loads, base = self.system.groupings, list(self.loads), self.fixed
        # With a site, u = prior mean + root·t.
        roots: dict[int, tuple[Floats, Floats, Floats]] = {}
        for f, level_sites in enumerate(sites.levels):
            if level_sites is not None:
                root, codes = inverse_root(level_sites.precision.T), groupings[f].codes
                prior_mean = applied(root, applied(flipped(root), level_sites.linear.T))
                roots[f] = root, prior_mean, root.take(codes, axis=2)
                base = base + (loads[f] * prior_mean.take(codes, axis=1)).sum(0)
                loads[f] = applied(flipped(roots[f][2]), loads[f])
        found = self.system.solve(loads, sites.tau, sites.nu - sites.tau * base)
        mean, variance = base, np.zeros(len(base))
        for load, means, with_rows, grouping in zip(
            loads, found.means, found.with_rows, groupings, strict=True
        ):
            mean = mean + (load * means.T.take(grouping.codes, axis=1)).sum(0)
            variance += (load * with_rows).sum(0)

        shrinkage, slope = np.maximum(1 - sites.tau * variance, 1e-12), sites.nu - sites.tau * mean
        v = np.maximum(variance, 0) / shrinkage
        m = mean - v * slope
        tilted = self.row_law.tilted(m, v)
        tau = np.maximum(tilted.kappa / np.maximum(1 - v * tilted.kappa, 1e-12), 0)
        row_logliks = tilted.log_z + 0.5 * (v * slope * slope - np.log(shrinkage))
        loglik = row_logliks.sum() - 0.5 * found.log_det
        width = np.minimum(self.row_law.scale, np.sqrt(np.maximum(variance, 0)) + 0.1 * self.row_law.scale)
        importance = [width * width, width * width / (width + np.abs(mean))]

        levels: list[TiltedLevels | None] = []
        for f, (law, level_sites) in enumerate(zip(self.laws, sites.levels, strict=True)):
            if level_sites is None:
                levels.append(None)
                loglik -= 0.5 * np.vdot(found.means[f], found.means[f])
                continue
            root, prior_mean, root_by_row = roots[f]
            u, cov = (
                prior_mean + applied(root, found.means[f].T),
                product(product(root, found.covs[f].T), flipped(root)),
            )
            found.means[f], found.covs[f] = u.T, cov.T
            found.with_rows[f] = applied(root_by_row, found.with_rows[f])
            levels.append(own := TiltedLevels(law, level_sites, u.T, cov.T))
            loglik += own.log_z.sum()
            sd = np.sqrt(cov.diagonal().T)
            importance += [(sd[:, None] * sd).ravel(), (sd * sd / (sd + np.abs(u))).ravel()]
        wanted = Sites(
            tau,
            tilted.alpha * (1 + v * tau) + m * tau,
            [None if each is None else each.sites for each in levels],
        )
        return Sweep(
            sites,
            wanted,
            np.concatenate(importance),
            float(loglik),
            row_logliks,
            found,
            tilted,
            variance,
            shrinkage,
            levels,
        )

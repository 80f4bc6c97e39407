"""The sweeps of expectation propagation (Minka, 2001), with all sites updated at once.

Each row's likelihood, and each level's law if it is not normal, is replaced by a Gaussian site. That leaves a
weighted normal mixed model. A sweep solves it, divides each site out of its marginal to get a cavity, and
moves the site towards the one that gives the marginal the moments that the true factor gives the cavity.
For a row with cavity N(m, v), and α and κ from its law,

    τ = max(floor, κ / (1 − vκ))        ν = α (1 + vτ) + mτ

The floor is zero, except for a row that its law discounts. That keeps a share of its weight, as does a level
with heavy tails. A site with a slope and no curvature would pull without end, and the sweeps would cycle.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.propagation.levels import LevelSites, TiltedLevels
from mixedrobust.integrators.propagation.system import Marginals, SiteSystem
from mixedrobust.integrators.stacks import (
    applied,
    eigh,
    flipped,
    inverse_root,
    product,
)
from mixedrobust.integrators.tolerances import (
    ANDERSON_MEMORY,
    DAMPING,
    EXTRAPOLATED_CHANGE,
    GENTLE_DAMPING,
    IDLE_SWEEPS,
    LOOSELY_SETTLED,
    MANY_SITES_ROOT,
    MOST_SWEEPS,
    SITE_FLOOR,
    STRONGEST_DAMPING,
    SWEEP_FALL,
    TIGHTLY_SETTLED,
    TOLERABLE_CHANGE,
    UNDAMPED_CHANGE,
)
from mixedrobust.laws.response.rows import RowLaw, Tilted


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
        end = 0

        def taken(model: Floats) -> Floats:
            nonlocal end
            return flat[end : (end := end + model.size)].reshape(model.shape[::-1]).T

        return Sites(
            taken(self.tau),
            taken(self.nu),
            [sites and LevelSites(*map(taken, sites)) for sites in self.levels],
        )

    @property
    def proper(self) -> bool:
        """Whether the levels' sites are normal laws."""
        matrices = [sites.precision for sites in self.levels if sites]
        return all(eigh(P.T)[0].min() > 0 for P in matrices)

    def owners(self) -> Ints:
        """For each entry of `flat`, the number of its site."""
        parts, count = [np.arange(len(self.tau))] * 2, len(self.tau)
        for sites in filter(None, self.levels):
            levels, q = sites.linear.shape
            parts, count = [*parts, np.tile(np.arange(count, count + levels), q * (q + 1))], count + levels
        return np.concatenate(parts)

    def clipped(self, near: "Sweep") -> "Sites":
        """Without the negative τ that an extrapolation may give, but with the same slopes at the
        marginals.
        """
        excess = np.minimum(self.tau, 0)
        return self._replace(tau=self.tau - excess, nu=self.nu - excess * near.predictor)


class RowCavities(NamedTuple):
    """Normal laws of the rows' η with their sites divided out."""

    mean: Floats
    variance: Floats
    shrinkage: Floats  # the variance before, over that after
    site_slope: Floats  # of the log site, at the mean before

    @classmethod
    def of(cls, tau: Floats, nu: Floats, mean: Floats, variance: Floats) -> "RowCavities":
        shrinkage, slope = np.maximum(1 - tau * variance, 1e-12), nu - tau * mean
        variance = np.maximum(variance, 0) / shrinkage
        return cls(mean - variance * slope, variance, shrinkage, slope)

    @property
    def log_factor(self) -> Floats:
        """With log Z, it makes log E[likelihood / site], for a site that is 1 at the mean before."""
        return 0.5 * (self.variance * self.site_slope**2 - np.log(self.shrinkage))

    def sites(self, tilted: Tilted, scale: Floats) -> tuple[Floats, Floats]:
        """The τ and ν that give the tilted moments, but for the floor on τ."""
        discounted = tilted.weight * np.maximum(1 - tilted.weight, 0) / scale**2
        floor = SITE_FLOOR * np.minimum(discounted, 10 * tilted.alpha**2)
        tau = np.maximum(tilted.kappa / np.maximum(1 - self.variance * tilted.kappa, 1e-12), floor)
        return tau, tilted.alpha * (1 + self.variance * tau) + self.mean * tau


@dataclass(frozen=True, eq=False)
class Sweep:
    """The normal model at some sites, and the true factors against its cavities."""

    sites: Sites
    wanted: Sites
    predictor: Floats  # each row's marginal mean
    width: Floats  # the scale on which a change in it matters
    loglik: float
    row_logliks: Floats  # each row's share of it
    marginals: Marginals  # of u
    rows: Tilted
    predictor_variance: Floats
    shrinkage: Floats  # the marginal variance of each row's predictor over its cavity's
    levels: list[TiltedLevels | None]

    def in_marginal_units(self, flat: Floats) -> Floats:
        """A change in the sites, as one in the curvature and the slope at each marginal's mean."""
        change = self.sites.like(flat)
        parts = [change.tau * self.width**2, (change.nu - change.tau * self.predictor) * self.width]
        for sites, mean, cov in zip(change.levels, self.marginals.means, self.marginals.covs, strict=True):
            if sites is not None:
                sd = np.sqrt(cov.T.diagonal().T)
                parts += [
                    sites.precision.T * sd[:, None] * sd,
                    (sites.linear.T - applied(sites.precision.T, mean.T)) * sd,
                ]
        return np.concatenate(parts, axis=None)


class Settling(NamedTuple):
    """The end of a run of sweeps."""

    sweep: Sweep
    change: float  # what is still worth making
    tolerance: float  # that it met


class _Past:
    """The differences between the last few sweeps, from which Anderson's (1965) method extrapolates."""

    def __init__(self) -> None:
        self.latest: tuple[Floats, Floats, Floats] | None = None
        self._changes: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=ANDERSON_MEMORY)

    def add(self, sites: Floats, step: Floats, size: Floats) -> None:
        """`size` is the step in marginal units."""
        if self.latest is not None:
            # They only steer, so single precision will do, and saves much memory.
            move, fall = (sites - self.latest[0]).astype("f"), (step - self.latest[1]).astype("f")
            self._changes.append((move, fall, size - self.latest[2]))
        self.latest = sites, step, size

    def extrapolated(self, rate: Floats) -> Floats | None:
        if self.latest is None or not self._changes:
            return None
        (sites, step, size), sizes = self.latest, [change[2] for change in self._changes]
        products = np.array([[one @ other for other in sizes] for one in sizes])
        products += 1e-10 * np.diag(products.diagonal() + 1e-290)
        shares = np.linalg.solve(products, [one @ size for one in sizes])
        for share, (move, fall, _) in zip(shares, self._changes, strict=True):
            sites, step = sites - share * move, step - share * fall
        return sites + rate * step


class Sweeps:
    def __init__(
        self,
        system: SiteSystem,
        laws: list[FactorLaw],
        row_law: RowLaw,
        y: Floats,
        fixed: Floats,
        stretch: Floats | float = 1.0,
    ) -> None:
        """`stretch` is a factor on each row's effects."""
        self.system, self.laws, self.row_law, self.fixed = system, laws, row_law, fixed
        self.stretch = stretch
        self._y = y  # with stand-ins for censored responses
        self.loads = [
            law.root.T @ grouping.Z.T * stretch for law, grouping in zip(laws, system.groupings, strict=True)
        ]

    def suits(self, sites: Sites) -> bool:
        return len(sites.tau) == len(self.fixed)

    def first_sites(self) -> Sites:
        """From reweighted least squares, which starts by blaming the errors for any wild row."""
        counts = [grouping.n_levels for grouping in self.system.groupings]
        levels = [
            None if law.normal else LevelSites.of_prior(law, count)
            for law, count in zip(self.laws, counts, strict=True)
        ]
        mean, variance = self.fixed, np.sum([(load * load).sum(0) for load in self.loads], axis=0)
        for _ in range(4):
            tilted = self.row_law.tilted(mean, variance)
            tau = tilted.weight / self.row_law.scale**2
            marginals = self.system.solve(self.loads, tau, tau * (self._y - self.fixed))
            parts = list(
                zip(self.loads, marginals.means, marginals.with_rows, self.system.groupings, strict=True)
            )
            mean = self.fixed + sum(
                (load * means.T.take(grouping.codes, axis=1)).sum(0) for load, means, _, grouping in parts
            )
            variance = variance / 4
        return Sites(tau, tau * self._y, levels)

    def run(
        self, sites: Sites, tolerance: float | None = None, *, fall: float = SWEEP_FALL, gently: bool = False
    ) -> Settling:
        """Damped steps, and once they have settled, Anderson's extrapolation from the last few.

        Without a tolerance, the change must fall by the factor `fall`. Rows that contradict each other can
        make their sites swing to and fro, so each site has its own damping.
        """
        owner, past, effort = sites.owners(), _Past(), 5 if gently else 1
        rate, last = np.full(owner[-1] + 1, GENTLE_DAMPING if gently else DAMPING), np.zeros(len(owner))
        best, best_change = None, 1 if gently else TOLERABLE_CHANGE
        least, idle = np.inf, 0
        for number in range(effort * MOST_SWEEPS):
            sweep = self.sweep(sites)
            here = sites.flat()
            step = sweep.wanted.flat() - here
            size = sweep.in_marginal_units(step)
            change = float(np.abs(size).max())
            if not np.isfinite(change + sweep.loglik):
                raise np.linalg.LinAlgError("a site is not finite")
            # The score is a sum over the sites, so among very many, a few slow ones matter less.
            overall = min(change, MANY_SITES_ROOT * float(np.sqrt(size @ size / len(size))))
            tolerance = tolerance or float(np.clip(fall * overall, TIGHTLY_SETTLED, LOOSELY_SETTLED))
            if overall < tolerance:
                return Settling(sweep, overall, tolerance)
            if change < best_change:
                best, best_change = sites, change
            least, idle = (change, 0) if change < 0.8 * least else (least, idle + 1)
            if idle > effort * IDLE_SWEEPS:
                break
            if number == 0 and change < UNDAMPED_CHANGE and not gently:
                rate[:] = 1
            elif past.latest is None or change > EXTRAPOLATED_CHANGE:
                swinging = np.bincount(owner, size * last) < -0.4 * np.bincount(owner, last * last)
                rate = np.where(
                    swinging,
                    np.maximum(0.5 * rate, STRONGEST_DAMPING),
                    np.minimum(1.2 * rate, GENTLE_DAMPING if gently else 1),
                )
            if change > EXTRAPOLATED_CHANGE or change > 3 * least or idle % 8 == 7:
                past = _Past()
            else:
                past.add(here, step, size)
            sites, last = sites.like(here + rate[owner] * step), size
            if (extrapolated := past.extrapolated(rate[owner])) is not None:
                leap = sites.like(extrapolated).clipped(sweep)
                sites = leap if leap.proper else sites
            del sweep  # so that two sweeps are not in memory together
        if best is None:
            raise np.linalg.LinAlgError("the sites did not settle")
        # A few sites that never quite settle blur the score a little. The correction holds at any sites.
        return Settling(self.sweep(best), 0.0, 2 * best_change)

    def normal_sites(self, mean: Floats) -> tuple[Floats, Floats]:
        """The τ and ν that touch each row's likelihood at this η. A normal row's are the same at any."""
        zeros = np.zeros(len(mean))
        return RowCavities(mean, zeros, zeros + 1, zeros).sites(
            self.row_law.tilted(mean, zeros), self.row_law.scale
        )

    def sweep(self, sites: Sites, *, linked: bool = False) -> Sweep:
        """The normal model at these sites, with the covariances between factors if `linked`."""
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
        marginals = self.system.solve(loads, sites.tau, sites.nu - sites.tau * base, linked=linked)
        mean, variance = base, np.zeros(len(base))
        for load, means, with_rows, grouping in zip(
            loads, marginals.means, marginals.with_rows, groupings, strict=True
        ):
            mean = mean + (load * means.T.take(grouping.codes, axis=1)).sum(0)
            variance += (load * with_rows).sum(0)

        cavities = RowCavities.of(sites.tau, sites.nu, mean, variance)
        tilted = self.row_law.tilted(cavities.mean, cavities.variance)
        row_logliks = tilted.log_z + cavities.log_factor
        loglik = row_logliks.sum() - 0.5 * marginals.log_det
        width = np.minimum(self.row_law.scale, np.sqrt(np.maximum(variance, 0)) + 0.1 * self.row_law.scale)

        levels: list[TiltedLevels | None] = []
        for f, (law, level_sites) in enumerate(zip(self.laws, sites.levels, strict=True)):
            if level_sites is None:
                levels.append(None)
                loglik -= 0.5 * np.vdot(marginals.means[f], marginals.means[f])
                continue
            root, prior_mean, root_by_row = roots[f]
            u, cov = (
                prior_mean + applied(root, marginals.means[f].T),
                product(product(root, marginals.covs[f].T), flipped(root)),
            )
            marginals.means[f], marginals.covs[f] = u.T, cov.T
            marginals.with_rows[f] = applied(root_by_row, marginals.with_rows[f])
            for g in range(len(self.laws)) if linked else ():
                marginals.between[f, g] = product(root_by_row, marginals.between[f, g])
                marginals.between[g, f] = product(marginals.between[g, f], flipped(root_by_row))
            levels.append(own := TiltedLevels(law, level_sites, u.T, cov.T))
            loglik += own.log_z.sum()
        wanted = Sites(
            *cavities.sites(tilted, self.row_law.scale),
            [None if each is None else each.sites for each in levels],
        )
        return Sweep(
            sites,
            wanted,
            mean,
            width,
            float(loglik),
            row_logliks,
            marginals,
            tilted,
            variance,
            cavities.shrinkage,
            levels,
        )

    def by_effects(self, sweep: Sweep, number: int) -> tuple[Floats, Floats | float]:
        """For each row, E[w ∂ log p(y | η) / ∂η] for one factor's w, in the basis of u and e.

        A level whose site is clipped varies more than the normal model knows. That is allowed for here, and
        the second answer is what it adds to each row's score in log σ.
        """
        law, codes, tilted = self.laws[number], self.system.groupings[number].codes, sweep.rows
        levels, with_rows, by_variance = (
            sweep.levels[number],
            sweep.marginals.with_rows[number],
            tilted.kappa / sweep.shrinkage,
        )
        by_e = np.zeros(len(codes))
        if levels is None:
            return np.vstack(
                [sweep.marginals.means[number][codes].T * tilted.alpha - with_rows * by_variance, by_e]
            ), 0.0
        cov = sweep.marginals.covs[number].T
        root = inverse_root(cov)
        regression = applied(product(root, flipped(root)).take(codes, axis=2), with_rows)
        excess = applied((levels.cov.T - cov).take(codes, axis=2), regression)
        through_rows = with_rows * by_variance + excess * sweep.sites.tau
        if law.block.skewed:
            by_e = levels.hidden_mean[codes] * tilted.alpha - (
                levels.hidden_slope[codes].T * through_rows
            ).sum(0)
        by_u = levels.mean[codes].T * tilted.alpha - through_rows
        return np.vstack([by_u, by_e]), sweep.sites.tau * (excess * regression).sum(0)

    def moments(self, sweep: Sweep, number: int) -> tuple[Floats, Floats, Floats]:
        """For one factor's levels: the mean and covariance of b − μ, and E[W]."""
        root, levels, marginals = self.laws[number].root, sweep.levels[number], sweep.marginals
        mean, cov = (
            (marginals.means[number], marginals.covs[number]) if levels is None else (levels.mean, levels.cov)
        )
        return mean @ root.T, root @ cov @ root.T, np.ones(len(mean)) if levels is None else levels.weight

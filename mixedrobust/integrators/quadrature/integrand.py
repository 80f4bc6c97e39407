"""The integrand of continuous effects: the rows' likelihood times the density of the effects.

The effects are b = μ + Su, so that a singular law is an ordinary point. With A = [γ, L] = SQ, the variable w
that the law is built from is Q'u plus e times a direction that b does not see. The score in A is Fisher's
identity with w held fixed, E[g w'], where g is the slope of the rows' log-likelihood in b. It needs only
E[e | u], which has a closed form.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.integrators.factor_law import FactorLaw
from mixedrobust.integrators.quadrature.rules import Rule
from mixedrobust.integrators.quadrature.units import Pairs, PieceSums, Units, row_expectations
from mixedrobust.integrators.stacks import applied, flipped, inverse, product
from mixedrobust.integrators.tolerances import SHARPEST_SHAPE
from mixedrobust.laws.mixing.interface import Kernel, KernelValue, normalised

_ONE_SIZE = np.zeros(1, np.intp)


class Prior:
    """The law of u. If it is `aligned`, only the last coordinate of u is skewed."""

    def __init__(self, law: FactorLaw, aligned: bool) -> None:
        self.law, self.q, self.aligned = law, law.block.q, aligned
        self.root, self.turn, self.skewed = law.root, law.turn, law.block.skewed
        if aligned:
            rotation = _ending_in(law.turn[0, :-1])
            self.root, self.turn = (
                law.root @ rotation,
                np.column_stack([law.turn[:, :-1] @ rotation, law.turn[:, -1]]),
            )
        self.shape = self.turn[0, :-1] / max(abs(self.turn[0, -1]), 1 / SHARPEST_SHAPE)  # Azzalini's λ

    @cached_property
    def kernel(self) -> Kernel:
        return self.law.mixing.kernel(np.full(1, float(self.q)), skewed=self.skewed)

    @cached_property
    def kernel_with_slopes(self) -> Kernel:
        return self.law.mixing.kernel(np.full(1, float(self.q)), skewed=self.skewed, slopes=self.law.slopes)

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """The log density and E[W | u], for each column of u."""
        value = self.kernel(_ONE_SIZE, (u * u).sum(0), self.shape @ u if self.skewed else None)
        return value.log_density, value.weight

    def arguments(self, placement: Floats, rule: Rule) -> tuple[Floats, Floats | None]:
        """‖u‖² and λ'u at the nodes, as pieces × nodes."""
        squares = product(flipped(placement), placement).reshape(-1, placement.shape[-1]).T @ rule.products
        xi = np.tensordot(self.shape, placement, 1).T @ rule.basis if self.skewed else None
        return np.abs(squares, out=squares), xi

    def hidden(self, squares: Floats, xi: Floats, value: KernelValue, sharpness: Floats) -> Floats:
        """E[e | u] at the nodes. Times the density of u, it is a narrow bump about the law's edge.

        Where that is `sharpness` times too narrow for the nodes, a wider bump with the same area stands in.
        """
        kernel, sign = self.kernel, np.sign(self.turn[0, -1])
        if not (sharpness > 1).any():
            return sign * np.asarray(kernel.inverse_moments(_ONE_SIZE, squares, xi, value)[1])
        widening = np.maximum(sharpness, 1)[:, None]
        wider = kernel(_ONE_SIZE, squares, xi / widening)
        bump = np.asarray(kernel.inverse_moments(_ONE_SIZE, squares, xi / widening, wider)[1])
        # Only the nodes on the law's own side have any probability, so they carry both halves of the bump.
        ratio = np.where(
            xi > 0, 2 / widening * np.exp(np.minimum(wider.log_density - value.log_density, 0)), 0
        )
        return sign * bump * np.where(widening > 1, ratio, 1)


def _ending_in(direction: Floats) -> Floats:
    """An orthogonal matrix whose last column lies along the direction, and which moves smoothly with it."""
    if len(direction) == 1:
        return np.sign(direction)[:, None]
    unit = direction / np.linalg.norm(direction)
    sign = np.copysign(1.0, unit[-1])
    mirror = unit + sign * np.eye(len(unit))[-1]
    return sign * (2 * np.outer(mirror, mirror) / (mirror @ mirror) - np.eye(len(unit)))


class Batch(NamedTuple):
    """Pieces that share a rule. At its node x, each has u = placement · (1, x)."""

    pieces: Ints
    rule: Rule
    pairs: Pairs
    placement: Floats  # q × (1 + q) × pieces
    log_volume: Floats  # pieces × 1; or pieces × nodes, with shares of units that have several peaks
    precision: Floats | None  # of each pair, for sharing out the rule's error; None where that is needless

    @property
    def log_weights(self) -> Floats:
        return self.log_volume + self.rule.log_weights


class Integrand:
    """That of each unit of a chunk. In a `joint` family, a unit's W stretches its effects too."""

    def __init__(self, units: Units, prior: Prior, Z: Floats, joint: bool) -> None:
        self.units, self.prior, self._Z = units, prior, Z[units.chunk.rows].T
        self._loads = prior.root.T @ self._Z
        self._stretch = units.w**-0.5 if joint and units.w is not None else None

    @property
    def log_concave(self) -> bool:
        return self.units.row_law.log_concave and self.prior.law.mixing.normal

    def loads(self, pairs: Pairs) -> Floats:
        """The slopes of each pair's η in u, as q × pairs."""
        loads = self._loads.take(pairs.place, axis=1)
        return loads if self._stretch is None else loads * self._stretch[pairs.units][pairs.piece]

    def stretch(self, units: Ints) -> Floats | float:
        return 1.0 if self._stretch is None else self._stretch[units]

    def eta(self, pairs: Pairs, placement: Floats, rule: Rule) -> Floats:
        """As pairs × nodes."""
        coefficients = np.einsum("ir,ijr->jr", self.loads(pairs), placement.take(pairs.piece, axis=2))
        coefficients[0] += self.units.fixed[pairs.row]
        return coefficients.T @ rule.basis

    def log_values(self, pairs: Pairs, placement: Floats, rule: Rule) -> Floats:
        """The log of the integrand, as pieces × nodes."""
        values = pairs.sum(self.units.log_density(pairs, self.eta(pairs, placement, rule)))
        squares, xi = self.prior.arguments(placement, rule)
        kernel = self.prior.kernel
        values += (
            kernel.log_density(_ONE_SIZE, squares)
            if xi is None
            else kernel(_ONE_SIZE, squares, xi).log_density
        )
        return values

    def sums(self, batch: Batch, for_posterior: bool) -> tuple[PieceSums, Floats]:
        """The pieces' integrals and expectations, and their posterior means of `rule.products`.

        `of_pieces` holds what `split_posterior` or `split_score` takes apart.
        """
        pairs, placement, rule = batch.pairs, batch.placement, batch.rule
        terms = self.units.given(pairs, self.eta(pairs, placement, rule), for_posterior)
        squares, xi = self.prior.arguments(placement, rule)
        prior = self.prior.kernel_with_slopes(_ONE_SIZE, squares, xi)
        log_terms = pairs.sum(terms.log_z) + prior.log_density + batch.log_weights
        probability, log_integral = normalised(log_terms, 1)
        by_pair, moments = probability.take(pairs.piece, axis=0), rule.products @ probability.T
        of_pairs = row_expectations(terms, by_pair, for_posterior)
        if for_posterior:
            of_pieces = self._posterior(pairs, placement, moments, prior, probability)
            return PieceSums(pairs, log_integral, of_pairs, of_pieces), moments

        by_pair *= terms.alpha
        by_x, by_e = rule.basis @ by_pair.T, np.zeros(len(by_pair))
        by_x -= self._imbalance(batch, by_x, prior, probability)
        of_pairs[0] = by_x[0]
        by_u = np.einsum("ijr,jr->ir", placement.take(pairs.piece, axis=2), by_x)
        if xi is not None:
            hidden = self.prior.hidden(
                squares, xi, prior, self.prior.shape[-1] * placement[-1, -1] / rule.sharpest
            )
            by_e = np.einsum("rk,rk->r", by_pair, hidden.take(pairs.piece, axis=0))
        Z, by_log_w = self._Z.take(pairs.place, axis=1), None
        by_w = pairs.sum_last(Z[:, None] * np.vstack([by_u, by_e])) * self.stretch(pairs.units)
        by_mixing = np.einsum("jpk,pk->jp", prior.slopes, probability) if self.prior.law.slopes else []
        of_pieces = np.vstack([by_w.reshape(-1, len(log_integral)), pairs.sum_last(Z * by_x[0]), *by_mixing])
        if self.units.w is not None:
            # W divides the variance of the errors, and in a joint family that of the effects.
            through_effects = 0 if self._stretch is None else np.tensordot(self.prior.root, by_w[:, :-1], 2)
            by_log_w = -0.5 * (pairs.sum_last(of_pairs[1]) + through_effects)
        return PieceSums(pairs, log_integral, of_pairs, of_pieces, by_log_w), moments

    def _imbalance(
        self, batch: Batch, by_x: Floats, prior: KernelValue, probability: Floats
    ) -> Floats | float:
        """Each pair's share of the rule's error in E[α (1, x)], which `by_x` holds.

        Along each axis of x the slope of the log integrand has mean zero, and covariance −1 with that axis,
        by parts. What a rule gives instead is its error. Where the rows say far more than the prior,
        that error is large beside the score, and would spoil its differences.
        """
        pairs, placement, rule, q = batch.pairs, batch.placement, batch.rule, self.prior.q
        axes = q - np.isfinite(rule.sharpest)  # they fail at an edge, and for a share of an integrand
        if batch.precision is None or not axes:
            return 0.0
        root, loads = placement[:, 1 : 1 + axes], self.loads(pairs)
        weighted = (rule.products @ (probability * prior.weight).T).reshape(q + 1, q + 1, -1)
        slopes = pairs.sum_last(loads[:, None] * by_x) - product(placement, weighted)
        if prior.kappa is not None:
            slopes += self.prior.shape[:, None, None] * (rule.basis @ (probability * prior.kappa).T)
        errors = product(flipped(root), slopes) + np.eye(axes, q + 1, 1)[..., None]
        # They are shared out by the rows' precisions, so that little is moved where the prior says more.
        along = applied(flipped(root).take(pairs.piece, axis=2), loads)
        pull = along * batch.precision
        precision = pairs.sum_last(pull[:, None] * along) + product(flipped(root), root)
        return np.einsum("ir,ijr->jr", pull, product(inverse(precision), errors).take(pairs.piece, axis=2))

    def _posterior(
        self, pairs: Pairs, placement: Floats, moments: Floats, prior: KernelValue, probability: Floats
    ) -> Floats:
        size, count = placement.shape[1:]
        placement, moments = placement * self.stretch(pairs.units), moments.reshape(size, size, count)
        mixed = product(placement, moments)
        weight = np.einsum("pk,pk->p", prior.weight, probability) / self.stretch(pairs.units) ** 2
        return np.vstack([mixed[:, 0], product(mixed, flipped(placement)).reshape(-1, count), weight])


def split_posterior(of_groups: Floats, q: int) -> tuple[Floats, Floats, Floats]:
    """E[u] as groups × q, Var[u] as groups × q × q, and the expected weight of the effects."""
    mean, second = of_groups[:q].T, of_groups[q:-1].T.reshape(-1, q, q)
    return mean, second - mean[:, :, None] * mean[:, None], of_groups[-1]


def split_score(of_groups: Floats, q: int) -> tuple[Floats, Floats, Floats]:
    """E[g (u, e)'] as q × (q + 1) × groups; E[g]; and the score in the mixing law at a fixed μ."""
    by_w, by_location, by_mixing = np.split(of_groups, [q * (q + 1), q * (q + 2)])
    return by_w.reshape(q, q + 1, -1), by_location, by_mixing

"""A group's likelihood at known values of its effects: for independent rows, and for rows that share a W.

Arrays of groups are panels × values. Arrays of rows are pairs × values, where a pair is a row of a panel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixedrobust.arrays import Floats, Ints
from mixedrobust.laws.mixing.interface import KernelValue, Mixing, NodePosterior, NodeRange
from mixedrobust.laws.response.rows import RowLaw, Tilted
from mixedrobust.laws.response.scale_mixture_rows import ScaleMixtureRows

_DEPTH = 14.0
_PANELS_AT_ONCE = 40


class RowsOfPanels(NamedTuple):
    """The pairs, panel by panel."""

    row: Ints  # in the sample
    panel: Ints
    firsts: Ints  # each panel's first pair
    mean: Floats  # the linear predictor


class SharedEffect(NamedTuple):
    """In a joint model, the standardised effect has the errors' W too."""

    u: Floats
    shape: float | None


class Given(NamedTuple):
    log_likelihood: Floats
    rows: Tilted
    shared: (
        KernelValue | None
    )  # what is known of a shared W. Its density holds the effect's, if that shares it


def independent_rows(law: RowLaw, pairs: RowsOfPanels, responses: bool) -> Given:
    rows = law.given(pairs.row, pairs.mean, responses=responses)
    return Given(np.add.reduceat(rows.log_z, pairs.firsts), rows, None)


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """`law` is that of the rows at W = 1. Rows that were seen enter through their squared distance alone."""

    law: ScaleMixtureRows
    mixing: Mixing
    slopes: bool

    def __call__(self, pairs: RowsOfPanels, effect: SharedEffect | None, responses: bool) -> Given:
        law, seen = self.law, (self.law.lower == self.law.upper)[pairs.row]
        scale, known = law.scale[pairs.row, None], np.where(seen, law.lower[pairs.row], 0)[:, None]
        x = (known - pairs.mean) / scale * seen[:, None]
        n, delta, xi = np.add.reduceat(1.0 * seen, pairs.firsts), np.add.reduceat(x * x, pairs.firsts), None
        if effect is not None:
            n, delta, xi = (
                n + 1,
                delta + effect.u**2,
                None if effect.shape is None else effect.shape * effect.u,
            )
        sizes, which = np.unique(n, return_inverse=True)
        value = self.mixing.kernel(sizes, skewed=xi is not None, slopes=self.slopes)(
            which[:, None], delta, xi
        )
        rows = np.zeros((3, *x.shape))  # α, ∂/∂ log σ and E[y] of the censored ones
        censored = np.unique(pairs.panel[~seen])
        for panels in np.split(censored, np.arange(_PANELS_AT_ONCE, len(censored), _PANELS_AT_ONCE)) * bool(
            len(censored)
        ):
            own = np.flatnonzero(~seen & np.isin(pairs.panel, panels))
            rows[:, own] = self._censored(pairs, own, panels, n, delta, xi, value, responses)
        weight = value.weight[pairs.panel]
        alpha, by_log_scale = rows[0] + weight * x / scale, rows[1] + weight * x * x - seen[:, None]
        found = Tilted(
            np.zeros(0), alpha, by_log_scale, np.zeros((0, *x.shape)), weight, None, rows[2] + known
        )
        return Given(
            value.log_density - np.add.reduceat(np.log(scale) * seen[:, None], pairs.firsts), found, value
        )

    def _censored(
        self,
        pairs: RowsOfPanels,
        own: Ints,
        panels: Ints,
        n: Floats,
        delta: Floats,
        xi: Floats | None,
        value: KernelValue,
        responses: bool,
    ) -> Floats:
        """Sum over W's nodes for these panels, whose censored pairs are `own`, and correct `value` for
        them.
        """
        law, row, mean, shape = self.law, pairs.row[own], pairs.mean[own], delta[panels].shape
        panel, firsts = np.searchsorted(panels, pairs.panel[own]), np.searchsorted(pairs.panel[own], panels)
        missed = np.maximum(np.maximum(law.lower[row, None] - mean, mean - law.upper[row, None]), 0)
        count, distance = np.repeat(n[panels], shape[1]), delta[panels].ravel()
        skew = None if xi is None else xi[panels].ravel()
        farthest = distance + np.add.reduceat((missed / law.scale[row, None]) ** 2, firsts).ravel()
        farthest += 0 if skew is None else np.minimum(skew, 0) ** 2
        most = count + np.repeat(np.bincount(panel), shape[1])
        # Values of the effect that the limits rule out need no accuracy, and would need many nodes.
        node_range = NodeRange(count, most, distance, np.minimum(farthest, 1e4 * (1 + distance)))
        nodes = self.mixing.nodes(node_range, _DEPTH, self.slopes)
        w = (
            np.broadcast_to(np.exp(nodes.log_w), (len(nodes.log_w), len(count)))
            .reshape(-1, *shape)
            .transpose(1, 0, 2)
        )
        rows = law.given(row, mean[:, None], responses=responses, precision=w[panel])

        def by_node(values: Floats) -> Floats:
            return np.add.reduceat(values, firsts).transpose(1, 0, 2).reshape(len(nodes.log_w), -1)

        at = NodePosterior(
            nodes._replace(log_weight=nodes.log_weight + by_node(rows.log_z)), count, distance, skew
        )
        value.log_density[panels], value.weight[panels] = (
            at.log_density.reshape(shape),
            at.weight().reshape(shape),
        )
        if value.kappa is not None:
            value.kappa[panels] = at.kappa().reshape(shape)
        if self.slopes:
            slopes = nodes.scores(
                at.probability, lambda: at.by_log_w() - 0.5 * at.probability * by_node(rows.by_log_scale)
            )
            value.slopes[:, panels] = slopes.reshape(-1, *shape)
        probability = at.probability.reshape(-1, *shape).transpose(1, 0, 2)[panel]
        wanted = rows.alpha, rows.by_log_scale, rows.response if responses else 0.0
        return np.array([(probability * values).sum(1) for values in wanted])

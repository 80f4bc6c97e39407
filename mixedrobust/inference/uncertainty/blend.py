"""The default for all but normal models: a law's own variance is trusted as far as the data prove the law.

A hard edge or a set of point masses makes the likelihood sharp around a maximum that jumps from sample to
sample, so the Hessian says too little of the error. A plainer model has no such fault. If it is the true one,
the fit's squared error is its variance plus the squared gap between the two estimates. Layer by layer,

    evidence = gain in log-likelihood − extra parameters × log(groups) / 2 − entropy of the assignment
    trust    = expit(evidence − 4)
    cautious = the larger of own and plainer + ¾ gap·gap'
    blend    = trust × own + (1 − trust) × cautious

The evidence is the ICL of Biernacki, Celeux and Govaert (2000): masses that merely tile a continuous law
overlap, and their entropy cancels their gain. They must also beat a skewed, heavy-tailed law.
docs/inference.md gives the reasons for the other parts.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from mixedrobust.arrays import Bools, Floats
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.curvature import varies_along
from mixedrobust.inference.uncertainty.interface import FReference, Uncertainty
from mixedrobust.inference.uncertainty.layers import (
    Layer,
    cautious_variances,
    continuous_rival,
    layer_of,
    plainer_fits,
)
from mixedrobust.inference.uncertainty.matrices import clipped, larger, power
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity, fewest_levels, least_df
from mixedrobust.inference.uncertainty.spreads import spread_limits
from mixedrobust.search.estimate import Estimate

_DOUBT = 4.0  # log odds against a law, which allow for its having been picked from many
_GAP_SHARE = 0.75  # at which a 95% interval covers 94% or more, whatever the gap
_SANDWICH_GROUPS = 100  # at which a sandwich is precise enough to count half
_EDGE_ROWS = 3  # beyond one for each fixed effect
_GROSS = 10.0  # a ratio of variances that shows outliers at work in the plainer model


class Blend(Uncertainty):
    name = "blend"
    doubts_the_law = True
    t_tests = "t tests with blended standard errors"
    f_tests = "F tests, with the blended covariance (the model's own, widened where its laws are in doubt)"
    legend = "Blended standard errors widen the model's own, as far as the data leave its laws in doubt."

    @cached_property
    def _fits(self) -> list[Fit]:
        return [self.fit, *plainer_fits(self.fit.model)]

    @cached_property
    def _layers(self) -> list[Layer]:
        return [layer_of(fit) for fit in self._fits]

    @cached_property
    def _groups(self) -> int:
        return fewest_levels(self.fit.model)

    @cached_property
    def _borrows_errors(self) -> bool:
        """Whether the fit's own curvature leaves fixed effects undetermined, and a plainer model's does not.

        Without centring, the plainer model's fixed effects mean something else.
        """
        flat = self.fit.curvature.flat[: self.p]
        if (separation := self.fit.model.separation) is not None:  # which no plainer model escapes
            flat = flat[:, separation.directions.shape[1] :]
        return bool(
            varies_along(flat.T, flat).any() and self.fit.model.family.centered and len(self._fits) > 1
        )

    def undetermined(self, rows: Floats) -> Bools:
        return np.zeros(len(rows), bool) if self._borrows_errors else super().undetermined(rows)

    @cached_property
    def _evidence(self) -> list[float]:
        """The log odds for each layer's family over the next one's. The last layer has none."""
        evidence = [
            _bic_gain(fit.estimate, plainer.estimate, self._groups) - layer.entropy
            for fit, plainer, layer in zip(self._fits, self._fits[1:], self._layers, strict=False)
        ]
        evidence = [
            -np.inf if _rests_on_an_edge(fit) else odds
            for fit, odds in zip(self._fits, evidence, strict=False)
        ]
        if self._borrows_errors:
            evidence[0] = -np.inf
        if evidence and evidence[0] > 0 and (rival := continuous_rival(self.fit.model)):
            over_rival = _bic_gain(self.fit.estimate, rival, self._groups) - self._layers[0].entropy
            evidence[0] = min(evidence[0], over_rival)
        return evidence

    @cached_property
    def _trusts(self) -> Floats:
        return special.expit(np.array(self._evidence) - _DOUBT)

    @cached_property
    def cov(self) -> Floats:
        return _blended(self._layers, self._trusts, self._groups)

    @cached_property
    def _sensitivities(self) -> list[Sensitivity]:
        return [layer.sensitivity.restricted() for layer in self._layers if layer.sensitivity]

    def df(self, rows: Floats) -> Floats:
        return self._fewest_df([each.df(rows) for each in self._sensitivities], len(rows))

    def reference(self, rows: Floats, root: Floats) -> FReference:
        return FReference(
            1.0, float(self._fewest_df([each.joint_df(rows) for each in self._sensitivities], 1)[0])
        )

    def _fewest_df(self, dfs: Sequence[Floats | float], count: int) -> Floats:
        """The least of the layers' df, though heavy tails do not take it below what the design guarantees."""
        floor = np.full(count, least_df(self.fit.model))
        return np.minimum(np.maximum(np.array(dfs).min(axis=0), floor), dfs[-1]) if dfs else floor

    @cached_property
    def working_cov(self) -> Floats:
        cov = self.around_fixed_effects(self.fit.curvature.root)
        widen = np.sqrt(cautious_variances(self.fit) / np.where(np.diag(cov) > 0, np.diag(cov), np.nan))
        widen[: self.p] = 1
        return cov * widen * widen[:, None]

    @cached_property
    def term_df(self) -> Floats:
        return np.full(len(self.fit.terms) - self.p, max(self._groups - 1.0, 1))

    def spread_limits(self, level: float) -> dict[str, Floats]:
        """Each SD's own limits, stretched to those of a plainer model as far as its law is in doubt."""
        limits = spread_limits(self._fits[-1], cautious_variances(self._fits[-1]), level)
        for fit, trust in zip(self._fits[-2::-1], self._trusts[::-1], strict=True):
            plainer, limits = limits, spread_limits(fit, cautious_variances(fit), level)
            for name, (low, high) in plainer.items():
                own = limits.setdefault(name, np.array([low, high]))
                lower, upper = min(low, own[0]), max(high, own[1])
                # Geometric above, where outliers can put the plainer model's limit very far out.
                limits[name] = np.array(
                    [lower + trust * (own[0] - lower), upper ** (1 - trust) * own[1] ** trust]
                )
        return limits

    def notes(self) -> Iterator[str]:
        if len(self._trusts) and _rests_on_an_edge(self.fit):
            yield (
                "Too few rows show the errors' short side, so the standard errors are those of "
                f"{self._fits[-1].model.family.name}, widened by the gap between the estimates."
            )
        elif len(self._trusts) and self._trusts[0] < 0.5:
            yield (
                "The data do not prove this family, so the standard errors are mostly those of "
                f"{self._fits[1].model.family.name}, widened by the gap between the two estimates."
            )


def _rests_on_an_edge(fit: Fit) -> bool:
    """Whether the curvature comes from the few rows on a sharp edge of the errors' law, and so by chance."""
    on_edge = fit.parameters.response.edge_share * fit.model.outline.nobs
    return on_edge < _EDGE_ROWS + len(fit.parameters.beta)


def _bic_gain(richer: Estimate, plainer: Estimate, groups: int) -> float:
    """Half the fall in BIC, with the groups as the sample size."""
    return float(richer.loglik - plainer.loglik - (richer.n_params - plainer.n_params) * np.log(groups) / 2)


def _blended(layers: Sequence[Layer], trusts: Floats, groups: int) -> Floats:
    """The covariance of the first layer's fixed effects."""
    layer, *rest = layers
    own = layer.cov
    if layer.sandwich is not None:
        own = own + groups / (groups + _SANDWICH_GROUPS) * (larger(own, layer.sandwich) - own)
    if sensitivity := next((each.sensitivity for each in layers if each.sensitivity), None):
        inflation = sensitivity.reml_inflation()
        own = inflation @ own @ inflation.T
    if not rest:
        return own
    plainer, gap = _blended(rest, trusts[1:], groups), layer.beta - rest[0].beta
    own = own + _squared_bias(layer.means, own, plainer, gap)
    cautious = larger(own, plainer + _GAP_SHARE * np.outer(gap, gap))
    return cautious + trusts[0] * (own - cautious)


def _squared_bias(means: Floats, own: Floats, plainer: Floats, gap: Floats) -> Floats:
    """The part of the squared gap in the effects' means that chance does not explain, as a covariance.

    A wrong law of effects misplaces their mean, however well it fits, and a normal law does not.
    If the law is right, the gap's variance is the difference of the two (Hausman, 1978). This is the rest.
    """
    white = power(means.T @ own @ means, -0.5) @ means.T
    gap, ratio = white @ gap, white @ plainer @ white.T
    excess = clipped(np.outer(gap, gap) - clipped(ratio - np.eye(len(gap)), 0, np.inf), 0, np.inf)
    back = power(np.eye(len(gap)) + ratio @ ratio / _GROSS**2, -0.5) @ np.linalg.pinv(white).T
    return back.T @ excess @ back

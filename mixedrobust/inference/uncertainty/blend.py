"""The default for non-normal models: a law's own variance is trusted as far as the data prove the law."""

from functools import cached_property

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.inference.uncertainty.choice import outermost
from mixedrobust.inference.uncertainty.interface import Reference, Uncertainty
from mixedrobust.inference.uncertainty.layers import Layer, Reduction, plainer_fits
from mixedrobust.inference.uncertainty.matrices import larger
from mixedrobust.inference.uncertainty.model_based import fewest_levels, least_df
from mixedrobust.inference.uncertainty.sensitivity import Sensitivity
from mixedrobust.model import Model
from mixedrobust.problem.clusters import Clusters

_DOUBT = 4.0


class Blend(Uncertainty):
    name = "blend"
    t_tests = "t tests with blended standard errors"
    f_tests = "F tests, with the blended covariance"

    @classmethod
    def refusal(cls, model: Model) -> str | None:
        if model.integrator.gaussian:
            return "The blend weighs a law against the normal one, so it is not for normal models."
        return None

    @cached_property
    def reductions(self) -> list[Reduction]:
        model = self.fit.model
        clustering = outermost(model)
        clusters = None if clustering is None else Clusters.of(model.sample, clustering.codes)
        return [Reduction(fit, clusters) for fit in (self.fit, *plainer_fits(model))]

    @cached_property
    def cov(self) -> Floats:
        return blended([each.layer for each in self.reductions], fewest_levels(self.fit.model))

    @cached_property
    def _sensitivities(self) -> list[Sensitivity]:
        return [found.restricted() for each in self.reductions if (found := each.layer.sensitivity)]

    def df(self, rows: Floats) -> Floats:
        if not self._sensitivities:
            return np.full(len(rows), least_df(self.fit.model))
        return np.min([each.df(rows) for each in self._sensitivities], axis=0)

    def reference(self, rows: Floats, root: Floats) -> Reference:
        dfs = (each.joint_df(rows) for each in self._sensitivities)
        return Reference(1.0, min(dfs, default=least_df(self.fit.model)))


def blended(layers: list[Layer], groups: int) -> Floats:
    layer, *rest = layers
    sensitivity = next((each.sensitivity for each in layers if each.sensitivity), None)
    stretch = np.eye(len(layer.beta)) if sensitivity is None else sensitivity.stretch()
    own = layer.cov
    if layer.influence is not None:
        own = own + groups / (groups + 50) * (larger(own, layer.influence @ layer.influence.T) - own)
    own = stretch @ own @ stretch.T
    if not rest:
        return own
    gap = layer.beta - rest[0].beta
    evidence = layer.loglik - rest[0].loglik - (layer.n_params - rest[0].n_params) * np.log(groups) / 2
    trust = special.expit(evidence - layer.entropy - _DOUBT)
    return trust * own + (1 - trust) * larger(own, blended(rest, groups) + np.outer(gap, gap))

"""The distribution of new responses, given their groups' past and a fit's parameters."""

from mixedrobust.engines.predictive.one_factor import OneFactor
from mixedrobust.engines.predictive.several_factors import SeveralFactors

__all__ = ["OneFactor", "SeveralFactors"]

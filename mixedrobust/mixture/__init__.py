"""Two-component mixtures of repeated measurements."""

from mixedrobust.mixture.fit import fit_mixture
from mixedrobust.mixture.result import MixtureResult

__all__ = ["MixtureResult", "fit_mixture"]

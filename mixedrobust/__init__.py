"""Mixed models that do not assume normality.

The names here are the whole public interface.
"""

from mixedrobust import _startup, datasets  # noqa: F401  (_startup must come first)
from mixedrobust.api import compare, fit, load, select
from mixedrobust.display.summary import Summary
from mixedrobust.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    MixedRobustError,
    ModelError,
)
from mixedrobust.inference.diagnostics.approximation import LoglikCheck
from mixedrobust.inference.prediction.holdout import Holdout
from mixedrobust.inference.tests.hypotheses import HypothesisTest
from mixedrobust.inference.uncertainty.replicates import Bootstrap
from mixedrobust.io.tables import read_table
from mixedrobust.laws.correlation.autoregressive import AR, ARMA
from mixedrobust.laws.correlation.decay import ContinuousAR, DampedExponential
from mixedrobust.laws.correlation.exchangeable import Exchangeable
from mixedrobust.laws.correlation.toeplitz import Toeplitz
from mixedrobust.laws.correlation.unstructured import Unstructured
from mixedrobust.laws.masses import PointMasses, SymmetricMasses
from mixedrobust.laws.mixing.constant import Normal, SkewNormal
from mixedrobust.laws.mixing.contaminated import Contaminated, SkewContaminated
from mixedrobust.laws.mixing.gamma import SkewT, StudentT
from mixedrobust.laws.mixing.slash import SkewSlash, Slash
from mixedrobust.laws.response.beta import Beta
from mixedrobust.laws.response.beta_binomial import BetaBinomial
from mixedrobust.laws.response.binomial import Binomial
from mixedrobust.laws.response.exgaussian import ExGaussian
from mixedrobust.laws.response.gamma import Gamma
from mixedrobust.laws.response.negative_binomial import NegativeBinomial
from mixedrobust.laws.response.ordinal import Ordinal
from mixedrobust.laws.response.poisson import Poisson
from mixedrobust.mixture import MixtureResult, fit_mixture
from mixedrobust.results.result import Result
from mixedrobust.results.selection import Selection

__version__ = "0.1.0"

__all__ = [
    "AR",
    "ARMA",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Bootstrap",
    "Contaminated",
    "ContinuousAR",
    "ConvergenceWarning",
    "DampedExponential",
    "DataError",
    "DataWarning",
    "ExGaussian",
    "Exchangeable",
    "FormulaError",
    "Gamma",
    "Holdout",
    "HypothesisTest",
    "LoglikCheck",
    "MixedRobustError",
    "MixtureResult",
    "ModelError",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "PointMasses",
    "Poisson",
    "Result",
    "Selection",
    "SkewContaminated",
    "SkewNormal",
    "SkewSlash",
    "SkewT",
    "Slash",
    "StudentT",
    "Summary",
    "SymmetricMasses",
    "Toeplitz",
    "Unstructured",
    "compare",
    "datasets",
    "fit",
    "fit_mixture",
    "load",
    "read_table",
    "select",
]

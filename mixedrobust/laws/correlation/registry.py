"""The structures by the names under which they are saved."""

from mixedrobust.laws.correlation.autoregressive import AR, ARMA
from mixedrobust.laws.correlation.decay import ContinuousAR, DampedExponential
from mixedrobust.laws.correlation.exchangeable import Exchangeable
from mixedrobust.laws.correlation.structures import Correlation
from mixedrobust.laws.correlation.toeplitz import Toeplitz
from mixedrobust.laws.correlation.unstructured import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {
    kind.__name__: kind
    for kind in (AR, ARMA, ContinuousAR, DampedExponential, Exchangeable, Toeplitz, Unstructured)
}

"""Figures of a fit. Each kind is a function whose keyword arguments are its options."""

import inspect
from collections.abc import Callable
from typing import Any

from mixedrobust.arguments import check_choice
from mixedrobust.errors import ModelError
from mixedrobust.inference.fit import Fit
from mixedrobust.results.plots.acf import plot_acf
from mixedrobust.results.plots.curve import plot_curve
from mixedrobust.results.plots.diagnostics import plot_diagnostics, plot_qq
from mixedrobust.results.plots.effects import plot_distribution, plot_ranef
from mixedrobust.results.plots.error_cov import plot_error_cov
from mixedrobust.results.plots.forest import plot_forest
from mixedrobust.results.plots.marginal_means import plot_marginal_means
from mixedrobust.results.plots.search import plot_history, plot_ranking
from mixedrobust.results.plots.trajectories import plot_trajectories
from mixedrobust.results.plots.weights import plot_weights

__all__ = ["plot", "plot_ranking"]

KINDS: dict[str, Callable[..., Any]] = {
    "diagnostics": plot_diagnostics,
    "ranef": plot_ranef,
    "distribution": plot_distribution,
    "trajectories": plot_trajectories,
    "weights": plot_weights,
    "qq": plot_qq,
    "acf": plot_acf,
    "error_cov": plot_error_cov,
    "forest": plot_forest,
    "history": plot_history,
    "marginal_means": plot_marginal_means,
    "curve": plot_curve,
}


def plot(fit: Fit, kind: str, /, **options: Any) -> Any:
    check_choice("kind", kind, KINDS)
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    if unknown := [name for name in options if name not in known]:
        offer = f"Its options are {', '.join(known)}." if known else "It takes none."
        raise ModelError(f'plot("{kind}") has no option {unknown[0]!r}. {offer}')
    if kind not in ("ranef", "distribution", "history", "error_cov", "marginal_means", "curve"):
        fit.model.require_rows(f'plot("{kind}")')
    return KINDS[kind](fit, **options)

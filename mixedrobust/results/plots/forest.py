"""The studies of a meta-analysis, with the pooled interval and the prediction interval; and their funnel."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixedrobust.arguments import check_flag
from mixedrobust.arrays import Floats
from mixedrobust.display.style import BLACK, BLUE, GREY, VERMILION, new_figure
from mixedrobust.errors import ModelError
from mixedrobust.formula import Design
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import residuals
from mixedrobust.inference.prediction.forecast import forecast
from mixedrobust.inference.uncertainty.interface import quantile
from mixedrobust.inference.uncertainty.methods import uncertainty_of
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.results.plots import drawing

_MOST_NAMED = 80  # studies
_LINE = 0.24  # inches


def plot_forest(fit: Fit, level: float = 0.95, exponentiate: bool = False) -> Any:
    _check(fit, level, exponentiate)
    design, percent = fit.model.design, f"{100 * level:g}%"
    y, weights = np.asarray(design.y), np.asarray(design.weights)
    count, shared = len(y), _one_mean(design)
    modelled = design.take([0]) if shared else design
    studies = _with_margin(y, special.ndtri((1 + level) / 2) / np.sqrt(weights))
    pooled, predicted = _pooled(fit, modelled, level), _predicted(fit, modelled, level)
    if exponentiate:
        studies, pooled, predicted = np.exp(studies), np.exp(pooled), np.exp(predicted)

    places, named = np.arange(count, dtype=float), count <= _MOST_NAMED
    spacing = _LINE * (1 if shared else 1.5)
    figure, panel = new_figure(size=(8.0, 1.9 + spacing * min(count + 2 * shared, _MOST_NAMED)))
    panel.axvline(float(exponentiate), color=GREY, linewidth=0.8, linestyle="--")
    panel.hlines(places, *studies[1:], color=BLUE, linewidth=1, label=f"Study, {percent} CI")
    areas = (8 + 70 * weights / weights.max()) * min(1, _MOST_NAMED / count)
    panel.scatter(studies[0], places, areas, BLUE, marker="s", linewidths=0, zorder=3)

    # With moderators each study has its own mean, which is drawn just below it.
    at_mean, height = (np.array([count + 0.5]), 0.35) if shared else (places + 0.4, 0.16)
    at_new, mean_name = at_mean + shared, "Pooled" if shared else "Fitted mean"
    _diamonds(panel, pooled, at_mean, height, f"{mean_name}, {percent} CI")
    if len(predicted):
        text = f"A new study's true effect, {percent} prediction interval"
        panel.hlines(at_new, *predicted[1:], color=VERMILION, linewidth=3 if shared else 1.2, label=text)

    lines = list(zip(places, _names(design), studies.T, strict=True)) if named else []
    if shared and named:
        lines.append((at_mean[0], mean_name, pooled[:, 0]))
        lines += [(at_new[0], "New study", numbers) for numbers in predicted.T]
    last = (at_new if len(predicted) else at_mean)[-1]
    panel.set_ylim(last + 0.8 * max(1, count / _MOST_NAMED), -0.8)
    _write_lines(panel, lines)
    name = drawing.label(design.spec.response)
    panel.set(
        xlabel=f"exp({name})" if exponentiate else name,
        title=f"Forest plot of the {fit.model.family.name} fit",
    )
    if exponentiate:
        _ratio_axis(panel)
    drawing.legend_below(figure)
    return figure


def draw_funnel(panel: Any, fit: Fit) -> None:
    """In place of residuals against fitted values, which shrinkage tilts when each row has its own effect."""
    design = fit.model.design
    errors = np.asarray(design.weights) ** -0.5
    panel.axvline(0, color=BLACK, linewidth=1)
    drawing.row_dots(panel, residuals(fit, "marginal").to_numpy(), errors, drawing.censoring(design))
    panel.set(title="Funnel plot", xlabel="Marginal residual", ylabel="Standard error")
    panel.set_ylim(1.05 * errors.max(), 0)


def _check(fit: Fit, level: float, exponentiate: bool) -> None:
    check_level(level)
    check_flag("exponentiate", exponentiate)
    fit.model.require_known_variances('plot("forest")')
    if fit.model.problem.censored:
        raise ModelError('plot("forest") needs every estimate, and some are censored. Try plot("ranef").')
    if not fit.model.family.centered:
        raise ModelError(
            'plot("forest") draws the pooled mean, which the fixed effects of an uncentred law are not. '
            "Refit with centered=True."
        )


def _one_mean(design: Design) -> bool:
    """Whether the model says the same of every study."""
    columns = design.X, design.offset, *(factor.Z for factor in design.factors)
    return all(each is None or (each == each[0]).all() for each in columns)


def _with_margin(centre: Floats, margin: Floats) -> Floats:
    """As rows: the estimates, and their lower and upper limits."""
    return np.array([centre, centre - margin, centre + margin])


def _pooled(fit: Fit, design: Design, level: float) -> Floats:
    uncertainty, rows = uncertainty_of(fit), design.X @ fit.likelihood.coordinates.beta_jacobian
    errors = np.sqrt(np.einsum("ij,jk,ik->i", rows, uncertainty.cov, rows))
    errors[uncertainty.undetermined(rows)] = np.nan
    mean = design.fixed_part(fit.parameters.beta)
    return _with_margin(mean, quantile(uncertainty.df(rows), level) * errors)


def _predicted(fit: Fit, design: Design, level: float) -> Floats:
    """Likewise for new studies with these rows' moderators. A common effect has none."""
    if not design.factors:
        return np.empty((0, 0))
    spec = design.spec
    unknown = [name for name in (*spec.label_columns, spec.weights) if name not in spec.mean_columns]
    return (
        forecast(fit, design.frame.drop(columns=unknown), None, level)[["mean", "lower", "upper"]]
        .to_numpy()
        .T
    )


def _names(design: Design) -> list[str]:
    """The rows' labels, unless those are numbers and a factor's levels tell the rows apart."""
    names: Any = design.index
    if pd.api.types.is_numeric_dtype(names):
        own = (f.levels[f.codes] for f in design.factors if len(f.levels) == len(names))
        names = next(own, names)
    return [drawing.label(name) for name in names]


def _diamonds(panel: Any, estimates: Floats, places: Floats, height: float, label: str) -> None:
    from matplotlib.collections import PolyCollection

    across, down = estimates[[1, 0, 2, 0]].T, places[:, None] + height * np.array([0, 1, 0, -1])
    panel.add_collection(
        PolyCollection(list(np.dstack([across, down])), color=BLACK, linewidth=0, zorder=3, label=label)
    )


def _write_lines(panel: Any, lines: list[tuple[float, str, Floats]]) -> None:
    """Each line's name on the left, and its numbers on the right."""
    places = [place for place, _, _ in lines]
    panel.set_yticks(places, [name for _, name, _ in lines])
    panel.tick_params(axis="y", length=0)
    panel.spines["left"].set_visible(False)
    if not lines:
        return
    width = np.nanmedian([high - low for _, _, (_, low, high) in lines])
    decimals = int(max(1 - np.floor(np.log10(width)), 2 if width < 10 else 0))
    pattern = f"{{:.{decimals}f}}" if decimals <= 6 and width < 1e6 else "{:.3g}"
    right = panel.secondary_yaxis("right")
    right.set_yticks(
        places, ["{} ({} to {})".format(*map(pattern.format, numbers)) for _, _, numbers in lines]
    )
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)


def _ratio_axis(panel: Any) -> None:
    from matplotlib.ticker import LogLocator

    panel.set_xscale("log")
    low, high = panel.get_xlim()
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("{x:g}" if high < 4 * low else "")

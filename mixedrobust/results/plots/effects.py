"""The random effects: each group's with its interval, and their fitted law."""

from typing import Any

import numpy as np
from scipy import special

from mixedrobust.arrays import Floats
from mixedrobust.display.style import BLACK, BLUE, SKY, VERMILION, new_figure
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.uncertainty.wald import check_level
from mixedrobust.laws.continuous import Continuous
from mixedrobust.laws.masses import Discrete
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.options import Effect, chosen_effects
from mixedrobust.triangles import lower_root

_MOST_NAMED, _MOST_DRAWN = 50, 150
_MEANS, _LAW, _MASSES = "Posterior means", "Fitted distribution", "Fitted masses"
_CONTOURS = {0.95: ":", 0.8: "--", 0.5: "-"}
_DRAWS = 20_000
_COLLINEAR = 1e-10


def plot_ranef(fit: Fit, *, factor: str | None = None, effects: Any = None, level: float = 0.95) -> Any:
    chosen = chosen_effects(fit, factor, effects)
    check_level(level)
    first, z = chosen[0], special.ndtri((1 + level) / 2)
    levels, cov = fit.model.spec.groupings[first.factor_number].levels, fit.posterior[first.factor_number].cov
    n, name = len(levels), drawing.label(first.factor)
    named = n <= _MOST_NAMED
    ranks = np.linspace(0, n - 1, min(n, _MOST_DRAWN)).round().astype(np.intp)
    figure, axes = drawing.grid(
        len(chosen), 4, (4.5 if len(chosen) == 1 else 3.2, max(0.19 * n, 2.2) if named else 5), sharey=True
    )
    for effect, panel in zip(chosen, axes, strict=True):
        # Named groups keep one order in all panels, so that a row can be read across.
        order = np.argsort((first if named else effect).means(fit), kind="stable")
        shown = order[ranks]
        mean = effect.means(fit)[shown]
        margin = z * np.sqrt(np.maximum(cov[shown, effect.column, effect.column], 0))
        panel.axvline(
            fit.parameters.effects[first.factor_number].mean[effect.column], color=BLACK, linewidth=0.8
        )
        panel.hlines(ranks + 1, mean - margin, mean + margin, color=SKY, linewidth=2 if named else 1)
        drawing.dots(panel, effect.means(fit)[order], np.arange(1.0, n + 1), alpha=1)
        panel.set_xlabel(drawing.label(effect.name))
        if named:
            panel.set_yticks(ranks + 1, map(drawing.label, levels[shown]), fontsize="small")
    share = f" (intervals for {len(ranks)} of {n:,})" if len(ranks) < n else ""
    figure.supylabel(name if named else f"Rank of {name}{share}", fontsize="medium")
    figure.suptitle(f"Predicted effects with {100 * level:g}% intervals{_scale_of(fit)}")
    return figure


def plot_distribution(fit: Fit, *, factor: str | None = None, effects: Any = None) -> Any:
    chosen = chosen_effects(fit, factor, effects)
    law: Any = fit.parameters.effects[chosen[0].factor_number]
    means = np.column_stack([effect.means(fit) for effect in chosen])
    figure = (_masses if law.n_masses else _densities)(law, chosen, means)
    figure.suptitle(
        f"Effects of {drawing.label(chosen[0].factor)} in the {fit.model.family.name} fit{_scale_of(fit)}"
    )
    drawing.legend_below(figure, 3)
    return figure


def _scale_of(fit: Fit) -> str:
    """The end of a title, if the effects are not in the response's units."""
    law = fit.model.family.response
    return "" if law.additive else f"\non the {law.link.name} scale"


def _densities(law: Continuous, chosen: list[Effect], means: Floats) -> Any:
    if len(chosen) != 2:
        figure, axes = drawing.grid(len(chosen), 3, (4.5 if len(chosen) == 1 else 3.2, 3.2))
        for effect, values, panel in zip(chosen, means.T, axes, strict=True):
            edges = _density(panel, _marginal(law, [effect]), values)
            panel.set(
                xlabel=drawing.label(effect.name) + drawing.hidden_note(values, edges), ylabel="Density"
            )
        return figure
    ratios = {"width_ratios": (4, 1), "height_ratios": (1, 4)}
    figure, ((top, corner), (main, side)) = new_figure(
        2, 2, size=(7, 6.6), sharex="col", sharey="row", **ratios
    )
    corner.remove()
    drawing.dots(main, *means.T)
    _contours(main, _marginal(law, chosen))
    across = _density(top, _marginal(law, chosen[:1]), means[:, 0])
    up = _density(side, _marginal(law, chosen[1:]), means[:, 1], upright=False)
    for effect, values, edges, axis in zip(chosen, means.T, (across, up), "xy", strict=True):
        text = drawing.label(effect.name) + drawing.hidden_note(values, edges)
        main.set(
            **{f"{axis}label": text, f"{axis}lim": edges[[0, -1]] + np.ptp(edges) * np.array([-0.03, 0.03])}
        )
    top.set(ylabel="Density", yticks=[])
    side.set(xlabel="Density", xticks=[])
    return figure


def _marginal(law: Continuous, chosen: list[Effect]) -> Continuous:
    columns = [effect.column for effect in chosen]
    return Continuous(law.location[columns], law.skew[columns], lower_root(law.root[columns]), law.mixing)


def _draws(law: Continuous) -> Floats:
    return law.sample(_DRAWS, np.random.default_rng(0))


def _density(panel: Any, law: Continuous, means: Floats, upright: bool = True) -> Floats:
    """Draw one effect's density over its histogram, and return the histogram's edges."""
    edges = drawing.bin_edges(means, *np.quantile(_draws(law), [0.007, 0.993]))
    if not law.scale.any():
        line = panel.axvline if upright else panel.axhline
        line(law.location[0], color=VERMILION, label="Fitted distribution: no variance")
        (panel.set_xlim if upright else panel.set_ylim)(edges[0], edges[-1])
        return edges
    widths, bar = np.diff(edges), panel.bar if upright else panel.barh
    bar(edges[:-1], drawing.shares(means, edges) / widths, widths, align="edge", label=_MEANS, **drawing.BARS)
    grid = np.linspace(edges[0], edges[-1], 500)
    step = grid[1] - grid[0]
    if np.sqrt(law.scale[0, 0]) < step:
        # A core that is narrower than the grid would vanish, or dwarf the rest of the curve.
        grid = grid[np.abs(grid - law.location[0]) > 4 * step]
        share = np.mean(np.abs(_draws(law) - law.location) < step)
        line = panel.axvline if upright else panel.axhline
        line(law.location[0], color=VERMILION, linestyle="--", label=f"{share:.0%} of the distribution")
    curve = grid, law.pdf(grid[:, None])
    panel.plot(*(curve if upright else curve[::-1]), color=VERMILION, label=_LAW)
    return edges


def _contours(panel: Any, law: Continuous) -> None:
    """Draw the smallest regions that hold given shares of the law."""
    draws, scale = _draws(law), law.scale
    if np.linalg.det(scale) <= _COLLINEAR * scale[0, 0] * scale[1, 1]:
        ordered = draws[np.argsort(draws[:, np.argmax(np.diag(scale))])]
        ends = ordered[[_DRAWS // 40, -_DRAWS // 40]]
        panel.plot(*ends.T, color=BLACK, linewidth=1, label="95% of the distribution, which is singular")
        return
    # A grid along the law's own axes resolves a thin ridge, and runs parallel to a cut-off edge.
    root = np.linalg.cholesky(scale)
    basis = root @ np.linalg.qr(np.linalg.solve(root, law.skew)[:, None], mode="complete")[0]
    steps = np.sinh(np.linspace(-3, 3, 240))
    points = law.location + np.stack(np.meshgrid(steps, steps), axis=-1) @ basis.T
    heights = law.pdf(points.reshape(-1, 2)).reshape(points.shape[:2])
    levels = np.quantile(law.pdf(draws), [1 - share for share in _CONTOURS])
    look = {"colors": BLACK, "linewidths": 1, "linestyles": list(_CONTOURS.values())}
    panel.contour(points[..., 0], points[..., 1], heights, levels, **look)
    for share, style in reversed(_CONTOURS.items()):
        panel.plot([], [], style, color=BLACK, linewidth=1, label=f"{share:.0%} of the distribution")


def _masses(law: Discrete, chosen: list[Effect], means: Floats) -> Any:
    points, names = (
        law.points[:, [effect.column for effect in chosen]],
        [drawing.label(e.name) for e in chosen],
    )
    if len(chosen) == 2:
        figure, (plane, *cdfs) = drawing.grid(3, 3, (3.3, 3.2))
        drawing.dots(plane, *means.T)
        plane.scatter(*points.T, 1200 * law.weights, facecolors="none", edgecolors=VERMILION, zorder=3)
        plane.plot(*points.T, "+", color=VERMILION, label="Masses; ring area is weight")
        plane.set(xlabel=names[0], ylabel=names[1])
        plane.margins(0.15)
    else:
        figure, axes = new_figure(len(chosen), 2, sharex="row", squeeze=False)
        cdfs = axes[:, 1]
        for panel, name, values, places in zip(axes[:, 0], names, means.T, points.T, strict=True):
            edges = drawing.bin_edges(values, *places)
            panel.bar(edges[:-1], drawing.shares(values, edges), np.diff(edges), align="edge", **drawing.BARS)
            panel.vlines(places, 0, law.weights, color=VERMILION)
            panel.plot(places, law.weights, "o", color=VERMILION)
            panel.set(xlabel=name, ylabel="Probability")
    for panel, name, values, places in zip(cdfs, names, means.T, points.T, strict=True):
        ends = drawing.bin_edges(places, *values[[values.argmin(), values.argmax()]])[[0, -1]]
        ends += np.ptp(ends) * np.array([-0.05, 0.05])
        _cdf(panel, places, law.weights, ends, color=VERMILION, linewidth=2, label=_MASSES)
        _cdf(
            panel,
            values,
            np.full(len(values), 1 / len(values)),
            ends,
            color=BLUE,
            linestyle="--",
            label=_MEANS,
        )
        panel.set(xlabel=name, ylabel="Cumulative probability")
    return figure


def _cdf(panel: Any, values: Floats, weights: Floats, ends: Floats, **look: Any) -> None:
    order = np.argsort(values)
    panel.step(
        np.r_[ends[0], values[order], ends[1]], np.r_[0, np.cumsum(weights[order]), 1], where="post", **look
    )

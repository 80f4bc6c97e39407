"""Responses with each group's fitted line and the mean profile, and the axis that they lie along."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedrobust.arguments import check_flag, one_or_more
from mixedrobust.arrays import Floats, Ints
from mixedrobust.display.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION, new_figure
from mixedrobust.errors import ModelError
from mixedrobust.formula import GroupingSpec, Spec, factorize
from mixedrobust.inference.factors import factor_number, level_code
from mixedrobust.inference.fit import Fit
from mixedrobust.inference.prediction.fitted import expected
from mixedrobust.laws.response.support import Reading
from mixedrobust.parallel import seeds
from mixedrobust.results.plots import drawing
from mixedrobust.results.plots.options import is_numeric, model_column, row_numbers

_OVERLAID, _PANELS, _MOST_PANELS = 60, 30, 100
_PROFILE_POINTS = 30


class _Line(NamedTuple):
    colour: str
    style: Any  # repeats what the colour says


_STRATA = (
    _Line(BLUE, "-"),
    _Line(VERMILION, "--"),
    _Line(GREEN, "-."),
    _Line(PURPLE, ":"),
    _Line(ORANGE, (0, (8, 1))),
    _Line(SKY, (0, (3, 1, 1, 1, 1, 1))),
)
_MOST_TICKS = 12
_IN_EVERY_STRATUM = (
    "Observed",
    "Observed mean",
    "Observed in each group",
    "Fitted for each group",
    "Fitted for the group",
)


@dataclass(frozen=True, eq=False)
class Abscissa:
    """Each row's position. Categories stand at 0, 1, … and are named by `levels`."""

    name: str
    values: Floats
    levels: pd.Index | None = None

    def mark(self, panel: Any, narrow: bool = False) -> None:
        if self.levels is None:
            panel.locator_params(axis="x", nbins=4 if narrow else "auto", integer=not (self.values % 1).any())
            return
        places = np.arange(0, len(self.levels), -(-len(self.levels) // _MOST_TICKS))
        texts = [drawing.label(level) for level in self.levels[places]]
        crowded = drawing.is_crowded(texts, 14 if narrow else 60)
        panel.set_xticks(places, texts, rotation=90 if crowded else 0)
        panel.set_xlim(-0.4, len(self.levels) - 0.6)


def plot_trajectories(
    fit: Fit,
    *,
    x: str | None = None,
    by: str | None = None,
    factor: str | None = None,
    groups: Any = None,
    panels: bool = False,
    seed: int | None = 0,
) -> Any:
    check_flag("panels", panels)
    design, number = fit.model.design, factor_number(fit, factor)
    grouping, abscissa = design.spec.all_groupings[number], choose_abscissa(fit, number, x)
    shown = _shown(grouping, groups, panels, seed)
    fitted = expected(fit, design)
    try:
        mean, mean_name = expected(fit, design, True), "Fitted mean"
    except ModelError:  # heavy tails leave the population without one
        mean, mean_name = _at_zero_effects(fit), "Fitted at zero effects"
    strata, names = _strata(fit, by, mean_name)
    columns = {
        "x": abscissa.values,
        "y": design.y,
        "group": design.all_factors[number].codes,
        "stratum": strata,
    }
    rows = pd.DataFrame(columns | {"fitted": fitted, "mean": mean})
    rows["side"] = drawing.censoring(design)
    rows = rows.sort_values("x", kind="stable")

    if panels:
        figure, axes = drawing.grid(
            len(shown),
            6 if len(shown) <= 36 else 10,
            (1.5, 1.5) if len(shown) > 4 else (3, 3),
            sharex=True,
            sharey=True,
        )
        for code, panel in zip(shown, axes, strict=True):
            _draw_group(panel, rows[rows["group"] == code], names)
            title = drawing.wrapped(grouping.levels[code], 18 if len(shown) > 4 else 32)
            panel.set_title(title, fontsize="small", pad=2)
    else:
        figure, panel = new_figure(size=(7.5, 5))
        axes = [panel]
        for stratum, part in rows.groupby("stratum"):
            _draw_overlaid(panel, part, shown, stratum, names[stratum], bool(design.factors))
    for panel in axes:
        abscissa.mark(panel, narrow=panels)
        _mark_categories(panel, design.spec)
    if tall := [text for text in axes[-1].get_xticklabels() if text.get_rotation()]:
        extra = max(text.get_window_extent().height for text in tall) / figure.dpi
        figure.set_figheight(figure.get_figheight() + extra)
    # The figure's own x label would collide with the legend, so a panel of the last row carries it.
    last_row = [panel for panel in axes if panel.get_subplotspec().is_last_row()]
    last_row[len(last_row) // 2].set_xlabel(drawing.label(abscissa.name))
    name = drawing.mean_name(design.spec)
    figure.supylabel(name if design.spec.event is None else name[0].upper() + name[1:], fontsize="medium")
    share = f": {len(shown)} of {len(grouping.levels):,} groups" if len(shown) < len(grouping.levels) else ""
    figure.suptitle(f"Trajectories by {drawing.label(grouping.name)}{share}")
    drawing.legend_below(figure, 3, _IN_EVERY_STRATUM if len(names) > 1 else ())
    return figure


def _at_zero_effects(fit: Fit) -> Floats:
    sample, parameters = fit.model.sample, fit.parameters
    return parameters.response.mean(sample.fixed_part(parameters.beta), sample.traits(parameters))


def _mark_categories(panel: Any, spec: Spec) -> None:
    """Name an ordinal response's labels, which stand at their ranks."""
    if spec.reading is Reading.RANK and spec.categories is not None:
        places = np.arange(0, len(spec.categories), -(-len(spec.categories) // _MOST_TICKS))
        panel.set_yticks(places + 1, map(drawing.label, spec.categories[places]))


def _shown(grouping: GroupingSpec, groups: Any, panels: bool, seed: int | None) -> Ints:
    """The codes of the named groups, or of a random few."""
    if groups is None:
        count, rng = len(grouping.levels), np.random.default_rng(seeds(seed, 1)[0])
        return np.sort(rng.choice(count, min(count, _PANELS if panels else _OVERLAID), replace=False))
    one_nested = isinstance(groups, tuple) and grouping.levels.nlevels > 1
    levels = [groups] if one_nested else one_or_more("groups", groups)
    if panels and len(levels) > _MOST_PANELS:
        raise ModelError(f"groups has {len(levels):,} levels, and a figure holds {_MOST_PANELS} panels.")
    return pd.unique(np.array([level_code(grouping, level) for level in levels]))


def _strata(fit: Fit, by: str | None, mean: str) -> tuple[Ints, list[str]]:
    """Each row's stratum, and the legend's entry for each stratum's mean."""
    if by is None:
        return np.zeros(len(fit.model.design.X), np.intp), [mean]
    codes, levels = factorize(model_column(fit, by, "by"), by)
    if len(levels) > len(_STRATA):
        raise ModelError(
            f"by={by!r} has {len(levels):,} values, and a plot can tell {len(_STRATA)} apart. "
            "Name a column with fewer, or use panels=True without it."
        )
    return codes, [f"{mean}, {drawing.label(by)} = {drawing.label(level)}" for level in levels]


def _draw_group(panel: Any, rows: pd.DataFrame, names: list[str]) -> None:
    drawing.row_dots(panel, rows["x"], rows["y"], rows["side"], color=BLACK, markersize=3, label="Observed")
    for stratum, part in rows.groupby("stratum"):
        colour, style = _STRATA[stratum]
        line = part.groupby("x")[["fitted", "mean"]].mean()
        mark = "_" if len(line) == 1 else None
        panel.plot(line["fitted"], color=colour, marker=mark, label="Fitted for the group")
        mean = (
            {"color": colour, "linestyle": style, "alpha": 0.5}
            if len(names) > 1
            else {"color": GREY, "linestyle": "--"}
        )
        panel.plot(line["mean"], marker=mark, label=names[stratum], **mean)


def _draw_overlaid(
    panel: Any, rows: pd.DataFrame, shown: Ints, stratum: int, name: str, has_effects: bool
) -> None:
    """Draw one stratum. Its mean profile comes from all of its groups, shown or not.

    Without random effects no group has a fitted line of its own, so its responses are joined.
    """
    joined, legend = ("fitted", "Fitted for each group") if has_effects else ("y", "Observed in each group")
    colour, style = _STRATA[stratum]
    visible = rows[rows["group"].isin(shown)]
    drawing.row_dots(
        panel,
        visible["x"],
        visible["y"],
        visible["side"],
        color=colour,
        alpha=0.55,
        markersize=3,
        label="Observed",
    )
    for _, line in visible.groupby(["group", "x"])[joined].mean().groupby("group"):
        look = {"color": colour, "linewidth": 0.7, "alpha": 0.45, "marker": "_" if len(line) == 1 else None}
        panel.plot(line.index.get_level_values("x"), line.to_numpy(), label=legend, **look)
    places = rows["x"]
    if places.nunique() > _PROFILE_POINTS:
        places = pd.qcut(places, _PROFILE_POINTS // 2, labels=False, duplicates="drop")
    profile = rows.groupby(places.to_numpy())[["x", "y", "mean"]].mean()
    panel.plot(profile["x"], profile["mean"], color="white", linewidth=5.5, zorder=3)
    panel.plot(
        profile["x"], profile["mean"], color=colour, linestyle=style, linewidth=3, zorder=4, label=name
    )
    if rows["side"].any():  # the mean of limits is no mean of responses
        return
    look = {"markerfacecolor": colour, "markeredgecolor": BLACK, "markersize": 6, "zorder": 5}
    panel.plot(profile["x"], profile["y"], "D", label="Observed mean", **look)


def choose_abscissa(fit: Fit, number: int, x: str | None) -> Abscissa:
    """The named column; else the likeliest time that varies within groups; else the order of the rows."""
    if x is not None:
        return _of_column(model_column(fit, x, "x"), x)
    spec, codes = fit.model.spec, fit.model.design.all_factors[number].codes
    slopes = [
        c for matrix in spec.all_groupings[number].matrices for v in matrix.variables for c in v.columns
    ]
    names = dict.fromkeys(
        [*([spec.time] if isinstance(spec.time, str) else []), *slopes, *spec.fixed_columns]
    )
    columns = (_of_column(fit.model.design.frame[name], name) for name in names)
    varying = [column for column in columns if varies_within(column.values, codes)]
    if varying and varying[0].name == spec.time:
        return varying[0]
    if varying:
        return min(varying, key=lambda column: column.levels is not None)
    return Abscissa("Row within the group", row_numbers(codes))


def varies_within(values: Any, codes: Ints) -> bool:
    one_of_each = np.empty(codes.max() + 1, values.dtype)
    one_of_each[codes] = values
    return bool((values != one_of_each[codes]).any())


def _of_column(column: pd.Series, name: str) -> Abscissa:
    if is_numeric(column):
        return Abscissa(name, column.to_numpy(dtype=float))
    codes, levels = factorize(column, name)
    return Abscissa(name, codes.astype(float), levels)

"""What the figures hold. Rendering is slow, so only a few are saved."""

import io
from itertools import pairwise

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mixedrobust as mr
from mixedrobust.results.plots import KINDS, plot_ranking
from mixedrobust.results.plots.acf import lagged_pairs
from mixedrobust.results.plots.diagnostics import comparisons
from mixedrobust.results.plots.envelope import band
from mixedrobust.results.plots.options import chosen_effects
from tests.fits import fitted

matplotlib.use("agg")

INTERCEPTS = "Reaction ~ Days + (1|Subject)"
# These need a factor, a correlation, heavy tails or known variances.
NOT_FOR_EVERY_FIT = ("marginal_means", "curve", "error_cov", "weights", "forest")
PLAIN_KINDS = [kind for kind in KINDS if kind not in NOT_FOR_EVERY_FIT]
DYES = "Yield ~ 1 + (1|Batch)"


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def line(panel, label):
    return next(found for found in panel.lines if found.get_label() == label).get_xydata().T


def quick(kind):
    return {"simulations": 39} if kind in ("diagnostics", "qq", "acf") else {}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("Reaction ~ Days + (Days|Subject)", "sleepstudy", {"random": "skew-normal"}),
        ("Reaction ~ Days + (Days|Subject)", "sleepstudy", {"random": mr.PointMasses(3), "errors": "t"}),
        ("Reaction ~ 0 + (1|Subject)", "sleepstudy", {"random": mr.StudentT(2), "errors": mr.StudentT(1)}),
        ("score ~ Machine + (0 + Machine|Worker)", "machines", {"reml": True}),
        ("strength ~ 1 + (1|batch/cask)", "pastes", {}),
        (DYES, "dyestuff2", {}),
    ],
    ids=["cut off", "masses", "no variances", "three effects", "nested", "singular"],
)
def test_every_kind_has_data_in_every_panel(formula, data, options):
    for kind in PLAIN_KINDS:
        figure = fitted(formula, data, **options).plot(kind, **quick(kind))
        assert all(panel.has_data() for panel in figure.axes), kind


def test_names_are_not_read_as_mathematics():
    data = mr.datasets.load("sleepstudy").iloc[:40]
    data = data.assign(
        Subject=data["Subject"].map(r"$\bad{}$".format), arm=np.where(data["Days"] > 4, "$^$", "_")
    )
    data.columns = [r"$\y$", r"$\x$", r"$\g$", "arm"]
    fit = mr.fit(r"`$\y$` ~ `$\x$` + arm + (`$\x$`|`$\g$`)", data, errors="t")
    extras = {"trajectories": {"panels": True, "by": "arm"}, "acf": {"time": r"$\x$"}}
    for kind in set(PLAIN_KINDS) - {"history"}:
        figure, image = fit.plot(kind, **quick(kind), **extras.get(kind, {})), io.BytesIO()
        figure.set_layout_engine("none")
        figure.savefig(image, dpi=30, format="png")
        assert image.getvalue().startswith(b"\x89PNG")


def test_the_caterpillar_puts_each_name_beside_its_effects():
    first, second = fitted().plot("ranef").axes
    names = [int(text.get_text()) for text in first.get_yticklabels()]
    effects = fitted().ranef()["Subject"].sort_values("Intercept")
    assert names == list(effects.index)
    np.testing.assert_allclose(second.lines[-1].get_xdata(), effects["Days"])


def test_a_marginal_density_is_that_of_the_fitted_law():
    fit = fitted(random="skew-normal")
    law = fit.random["Subject"]
    x, height = line(fit.plot("distribution", effects="Intercept").axes[0], "Fitted distribution")
    scale = np.sqrt(law.scale[0, 0])
    shape = law.skew[0] / np.sqrt(scale**2 - law.skew[0] ** 2)
    np.testing.assert_allclose(height, stats.skewnorm.pdf(x, shape, law.location[0], scale), atol=1e-8)


def test_the_cdf_of_masses_steps_at_each():
    fit = fitted(INTERCEPTS, random=mr.PointMasses(3))
    x, height = line(fit.plot("distribution").axes[1], "Fitted masses")
    np.testing.assert_allclose(x[1:-1], fit.random["Subject"].points[:, 0])
    np.testing.assert_allclose(np.diff(height)[:-1], fit.random["Subject"].weights)


def test_trajectories_follow_the_coefficients():
    fit = fitted()
    days, mean = line(fit.plot("trajectories").axes[0], "Fitted mean")
    np.testing.assert_allclose(mean, np.polyval(fit.fixef()[::-1], days))
    _, panel = fit.plot("trajectories", panels=True, groups=[337, 309]).axes
    days, own = line(panel, "Fitted for the group")
    np.testing.assert_allclose(own, np.polyval(fit.coef()["Subject"].loc[309][::-1], days))


def test_the_envelope_allows_for_shrinkage():
    rng, groups = np.random.default_rng(0), 2000
    g = np.repeat(np.arange(groups), 2)
    fit = mr.fit(
        "y ~ 1 + (1|g)", pd.DataFrame({"g": g, "y": rng.normal(size=groups)[g] + rng.normal(0, 2, len(g))})
    )
    effect, _ = comparisons(fit._fit, chosen_effects(fit._fit, None), 39, 0)
    variance = fit.varcorr()["g"].iloc[0, 0]
    shrunk = variance / np.sqrt(variance + fit.sigma**2 / 2)
    assert band(effect.ordered).middle[-20] == pytest.approx(shrunk * stats.norm.isf(20 / groups), rel=0.03)
    assert len(fit.plot("ranef").axes[0].collections[0].get_segments()) <= 150
    assert len(fit.plot("trajectories").axes[0].lines) < 70


def test_the_envelope_follows_its_seed():
    def centre(seed):
        return comparisons(fitted(DYES, "dyestuff2")._fit, [], 39, seed)[0].ordered

    np.testing.assert_array_equal(centre(1), centre(1))
    assert not np.array_equal(centre(1), centre(2))


def test_lagged_correlations_agree_with_a_merge():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.repeat(np.arange(30), 9), "t": np.tile(2.0 * np.arange(9), 30)})
    rows = rows.assign(r=rng.normal(size=270)).sample(frac=0.8, random_state=0)
    pairs = lagged_pairs(rows["g"].to_numpy(), rows["t"].to_numpy(), 3)
    assert list(pairs.lags) == [2, 4, 6]
    for lag, found in zip(pairs.lags, pairs.correlations(rows["r"].to_numpy()), strict=True):
        both = rows.merge(rows.assign(t=rows["t"] + lag), on=["g", "t"])
        a, b = both["r_x"], both["r_y"]
        assert found == pytest.approx(a @ b / np.sqrt((a @ a) * (b @ b)))


def test_the_acf_shows_the_fitted_correlation_and_its_removal():
    fit = fitted(INTERCEPTS, correlation=mr.AR(1, "Days"))
    raw, white = fit.plot("acf", simulations=39).axes
    lags, curve = line(raw, "Fitted correlation of the errors")
    np.testing.assert_allclose(curve, fit.correlation.phi[0] ** lags)
    assert abs(line(white, "Observed")[1, 0]) < 0.2 < line(raw, "Observed")[1, 0]


def test_the_ranking_marks_families_without_a_fit():
    table = pd.DataFrame(
        {"delta_aic": [0, 3.26, np.nan], "note": ["", "did not converge", "Refused."]}, list("abc")
    )
    texts = [text.get_text() for text in plot_ranking(table, "aic", ["b"]).axes[0].texts]
    assert texts == ["0.0", "3.3 (did not converge)", "not fitted"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("ranf", {}, 'Did you mean "ranef"'),
        ("qq", {"colour": "red"}, "no option 'colour'"),
        ("history", {"fit": 1}, "takes none"),
        ("ranef", {"effects": "days"}, 'Did you mean "Days"'),
        ("ranef", {"level": 95}, "level must"),
        ("distribution", {"effects": []}, "effects is empty"),
        ("distribution", {"factor": "Batch"}, "factor cannot be 'Batch'"),
        ("trajectories", {"x": "Time"}, "x cannot be 'Time'"),
        ("trajectories", {"by": "Subject"}, "18 values"),
        ("trajectories", {"groups": [1]}, "no level 1"),
        ("trajectories", {"panels": "yes"}, "True or False"),
        ("acf", {"time": "Subject"}, "pairs of rows"),
        ("acf", {"lags": 0}, "lags must"),
        ("diagnostics", {"simulations": 5}, "39 or more"),
        ("qq", {"seed": "a"}, "seed must"),
    ],
)
def test_mistakes_are_named_before_a_figure_is_opened(kind, options, message):
    with pytest.raises(mr.MixedRobustError, match=message):
        fitted().plot(kind, **options)
    assert not pyplot.get_fignums()


def test_marginal_means_are_drawn_where_the_table_has_them():
    fit = fitted("distance ~ age * Sex + (1|Subject)", "orthodont")
    arguments = {"by": "Sex", "within": "age", "at": {"age": [14, 8, 9]}}
    (panel,), table = fit.plot("marginal_means", **arguments).axes, fit.marginal_means(**arguments)
    for line, bars in zip(panel.lines, panel.collections, strict=True):
        rows = table.xs(line.get_label(), level="Sex").sort_index()
        np.testing.assert_allclose(line.get_xdata(), rows.index, atol=0.1)
        np.testing.assert_allclose(line.get_ydata(), rows["estimate"])
        np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], rows[["conf_low", "conf_high"]])
    (panel,) = fit.plot("marginal_means", by="Sex", versus="Female").axes
    assert [label.get_text() for label in panel.get_xticklabels()] == ["Male - Female"]
    with pytest.raises(mr.ModelError, match="by must name"):
        fit.plot("marginal_means")


LIMITED = "censored(distance, left=21, right=28) ~ age"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", [LIMITED, f"{LIMITED} + (1|Subject)"])
def test_censored_rows_are_marked_and_drawn_beyond_their_limits(formula):
    fit, y = fitted(formula, "orthodont"), mr.datasets.load("orthodont")["distance"]
    figure = fit.plot(simulations=39)
    assert all(panel.has_data() for panel in figure.axes)
    for label, rows, limit, sign in (("Left-censored", y <= 21, 21, -1), ("Right-censored", y >= 28, 28, 1)):
        centre, residual = line(figure.axes[0], label)
        np.testing.assert_allclose(centre, fit.fitted()[rows])
        assert (sign * (centre + fit.sigma * residual - limit) > 0).all()


def test_the_weights_plot_names_a_wild_row():
    data = mr.datasets.load("sleepstudy")
    data.loc[43, "Reaction"] *= 10
    fit = mr.fit(INTERCEPTS, data, errors="row-t")
    by_row, by_fitted = fit.plot("weights").axes
    places, weights = line(by_row, "Below a quarter of the median weight")
    assert places[weights.argmin()] == 44
    assert by_row.texts[0].get_text() == by_fitted.texts[0].get_text() == "43"
    with pytest.raises(mr.ModelError, match="row-t"):
        fitted().plot("weights")


@pytest.mark.parametrize(
    "options", [{}, {"panels": True}, {"panels": True, "groups": ["The worker who has number 1"]}]
)
def test_long_labels_of_trajectories_stay_inside_and_apart(options):
    data = mr.datasets.load("machines")
    data["Machine"] = "The machine of brand " + data["Machine"]
    data["Shift of the working day"] = np.where(
        data["Worker"] > 3, "late in the evening", "early in the morning"
    )
    data["Worker"] = "The worker who has number " + data["Worker"].astype(str)
    fit = mr.fit("score ~ Machine + `Shift of the working day` + (1|Worker)", data)
    figure = fit.plot("trajectories", by="Shift of the working day", **options)
    figure.canvas.draw()
    texts = [
        text for panel in figure.axes for text in (panel.title, *panel.get_xticklabels()) if text.get_text()
    ]
    boxes = [each.get_window_extent() for each in (*figure.legends, *texts)]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("true_df", [0.7, 30])
def test_quantiles_at_one_df_are_spread_out_and_their_labels_apart(true_df):
    rng, g = np.random.default_rng(0), np.arange(1000) // 5
    data = pd.DataFrame({"g": g, "y": rng.normal(size=200)[g] + rng.standard_t(true_df, 1000)})
    figure = mr.fit("y ~ 1 + (1|g)", data, errors=mr.StudentT(df=1)).plot("qq", simulations=39)
    figure.draw_without_rendering()
    panel = figure.axes[1]
    low, high = panel.get_xlim()
    boxes = [x.get_window_extent() for x in panel.get_xticklabels() if low <= x.get_position()[0] <= high]
    assert panel.get_xscale() == panel.get_yscale() == "symlog" and len(boxes) >= 3
    assert not any(left.overlaps(right) for left, right in pairwise(boxes))

import io
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib import pyplot

from mixedrobust.display.style import PALETTE, new_figure, plain


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def test_figures_use_the_palette_and_leave_the_settings_alone():
    before = dict(matplotlib.rcParams)
    figure, axes = new_figure(1, 2)
    assert axes[1].plot([0, 1])[0].get_color() == PALETTE[0]
    assert figure.number in pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == before


def test_labels_are_not_read_as_mathematics():
    figure, axes = new_figure()
    axes.set_xlabel(plain(r"$\nosuchcommand$ a_b"))
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    assert r">$\nosuchcommand$ a_b<" in svg.getvalue()


def test_a_notebook_does_not_draw_a_displayed_figure_again(monkeypatch):
    figure, _ = new_figure()
    monkeypatch.setattr(pyplot, "get_backend", lambda: "inline")
    figure._repr_mimebundle_()
    assert not pyplot.get_fignums()


def test_svg_is_well_formed_with_control_characters_in_a_label():
    figure, axes = new_figure()
    axes.set_xlabel(plain("a\x1b[1m\0--b"))
    figure.savefig(svg := io.BytesIO(), format="svg")
    assert ElementTree.fromstring(svg.getvalue()).tag.endswith("svg")

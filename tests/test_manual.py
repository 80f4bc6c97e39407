"""The manual's examples run, and print what its pages show."""

import re
import shlex

import pytest
from markdown import markdown

import mixedrobust as mr
from mixedrobust.cli import main
from tools.drift import drift
from tools.mathematics import on_page_content
from tools.pages import DOCS, FIGURES, ROOT, render, sources, stored_at

OPTIONAL = ("dask", "distributed", "maketables", "polars", "pyarrow")


@pytest.mark.parametrize("source", sources(), ids=lambda path: path.name)
def test_page_shows_its_real_output(source):
    cure = f"Run: python -m tools.manual {source.relative_to(ROOT)}"
    assert stored_at(source).exists(), cure
    stored = stored_at(source).read_text("utf-8")
    for library in set(re.findall(r"^(?:import|from) (\w+)", stored, re.M)).intersection(OPTIONAL):
        pytest.importorskip(library)
    page = render(source)
    change = drift(stored, page.text)
    assert change is None, f"{change}\n{cure}"
    assert [name for name in page.figures if not (FIGURES / name).exists()] == [], cure


@pytest.mark.parametrize("page", [ROOT / "README.md", DOCS / "command.md"], ids=lambda path: path.name)
def test_commands_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shell = "".join(re.findall(r"^```sh\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    commands = re.findall(r"(?:^|/)mixedrobust (.*)", shell.replace("\\\n", ""), re.M)
    assert commands
    for command in commands:
        assert main(shlex.split(command)) == 0, command
        assert capsys.readouterr().out


def test_no_example_is_left_unrun():
    """The `py` blocks of extending.md are whole files, which the tests of new laws run."""
    unrun = [page.name for page in DOCS.rglob("*.md") if "```py\n" in page.read_text("utf-8")]
    assert unrun == ["extending.md"]


def test_every_figure_is_shown_and_every_shown_figure_exists():
    pages = [ROOT / "README.md", *DOCS.rglob("*.md")]
    shown = {name for page in pages for name in re.findall(r"figures/([\w-]+\.png)", page.read_text("utf-8"))}
    assert shown == {path.name for path in FIGURES.iterdir()}


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: mixedrobust\.(\w+)", (DOCS / "api.md").read_text("utf-8"), re.M)
    assert set(mr.__all__) <= set(listed)


def test_the_sentences_to_report_quote_their_examples():
    for section in (DOCS / "problems.md").read_text("utf-8").split("\n## ")[1:]:
        printed = re.findall(r"\d+\.\d+", "".join(re.findall(r"```text\n(.*?)```", section, re.S)))
        sentence = "".join(re.findall(r"^>.*", section, re.M))
        assert sentence
        for quoted in re.findall(r"(?<!< )\b\d+\.\d+", sentence):
            last_digit = 10.0 ** -len(quoted.partition(".")[2])
            assert any(abs(float(quoted) - float(number)) < 1.5 * last_digit for number in printed), quoted


def test_mathematics_is_typeset():
    text = markdown(
        "Of $a < b$ and `$30`.\n\n$$\n\\sqrt{x}\n$$",
        extensions=["pymdownx.arithmatex"],
        extension_configs={"pymdownx.arithmatex": {"generic": True}},
    )
    page = on_page_content(text)
    assert re.findall(r'display="(\w+)"', page) == ["inline", "block"]
    assert "<msqrt>" in page and "<code>$30</code>" in page and "\\" not in page


def test_blocks_share_names_and_get_their_output(tmp_path):
    first, unrun = "```python\nx = 2\n```\n", "\n```py\nraise SystemExit\n```\n"
    second, third = "\n```python\nprint(x)\n```\n", "\n```python\nprint(x + 1)\n```\n"
    output = "\n```text\n{}\n```\n".format
    (tmp_path / "page.md").write_text(first + output("old") + unrun + second + output(7) + third)
    assert render(tmp_path / "page.md").text == first + unrun + second + output(2) + third + output(3)


def test_a_failing_example_is_raised_with_its_line(tmp_path):
    (tmp_path / "page.md").write_text("# Title\n\n```python\nx = 0\n1 / x\n```\n")
    with pytest.raises(ZeroDivisionError) as raised:
        render(tmp_path / "page.md")
    assert raised.traceback[-1].lineno + 1 == 5


def test_a_vignette_shows_prose_last_values_and_figures(tmp_path):
    cells = ["[markdown]\n# # Title\n#\n# Words.", "\nprint('a')\n1 + 1", "\nimport pylab\npylab.figure()"]
    (tmp_path / "tour.py").write_text("\n\n".join(f"# %% {cell}" for cell in cells))
    page = render(tmp_path / "tour.py")
    assert page.text.startswith(
        "# Title\n\nWords.\n\n```python\nprint('a')\n1 + 1\n```\n\n```text\na\n2\n```"
    )
    assert "pylab.figure()\n```\n\n![Figure 1](../figures/tour-1.png)" in page.text
    assert page.figures["tour-1.png"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("stored", "fresh", "same"),
    [
        ("a   1.25\nb", "a 1.26 b", True),
        ("-0.00 3e-17", "0.00 -8e-16", True),
        ("1,783.10 1.0e-05", "1,783.11 9.99e-06", True),
        ("[1.5] dtype: object", "[np.float64(1.5)] dtype: str", True),
        ("4.59e-04", "4.71e-04", True),
        ("4.59e-04", "5.59e-04", False),
        ("0.25", "0.27", False),
        ("0.5", "0.59", False),
        ("-875.97", "-885.97", False),
        ("1.25", "-1.25", False),
        ("3 masses", "4 masses", False),
        ("1.25", "nan", False),
        ("normal", "skewed", False),
        ("1.25", "1.25 1.25", False),
    ],
)
def test_drift_allows_rounding_and_layout_only(stored, fresh, same):
    assert (drift(f"```text\n{stored}\n```\n", f"```text\n{fresh}\n```\n") is None) == same


def test_numbers_in_prose_and_code_must_be_exact():
    assert drift("fit(tol=1.25)", "fit(tol=1.26)") is not None

"""Run the examples of a Markdown page or a vignette, and give the page with their real output."""

import ast
import contextlib
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
FIGURES = DOCS / "figures"

_LINES = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(rf"^(```python\n(?P<code>{_LINES})```\n)(?P<shown>\n*```text\n{_LINES}```\n)?", re.M)
_CELL = re.compile(r"^# %%(?P<markdown> \[markdown\])?.*\n(?P<body>(?:(?!# %%).*\n)*)", re.M)
_COLUMNS = 110


@dataclass(frozen=True)
class Page:
    """A page's Markdown, and its figures as PNG by file name."""

    text: str
    figures: dict[str, bytes]


def sources() -> list[Path]:
    """Every file whose examples are run."""
    pages = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    with_examples = [page for page in pages if _EXAMPLE.search(page.read_text("utf-8"))]
    return [*with_examples, *sorted((ROOT / "vignettes").glob("*.py"))]


def stored_at(source: Path) -> Path:
    return DOCS / "vignettes" / f"{source.stem}.md" if source.suffix == ".py" else source


def render(source: Path) -> Page:
    source = source.resolve()
    text = source.read_text("utf-8").rstrip("\n") + "\n"
    with _scratch_folder(source) as folder:
        text = (_vignette if source.suffix == ".py" else _markdown)(text, source)
        return Page(text, {path.name: path.read_bytes() for path in sorted(folder.glob("*.png"))})


@contextlib.contextmanager
def _scratch_folder(source: Path) -> Iterator[Path]:
    """An empty working folder, and settings under which output does not depend on the terminal."""
    pyplot.switch_backend("agg")
    pyplot.close("all")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(sys, "argv", [str(source)]),
        mock.patch.dict(os.environ, COLUMNS=str(_COLUMNS)),
        pd.option_context("display.width", _COLUMNS, "display.max_columns", None),
    ):
        # The manual shows the simulated cholesterol data, even where the real file is at hand.
        os.environ.pop("FRAMINGHAM_CSV", None)
        try:
            yield Path(folder)
        finally:
            pyplot.close("all")


def _markdown(text: str, source: Path) -> str:
    names = {"__name__": "__main__"}

    def with_output(example: re.Match[str]) -> str:
        printed = _run(_parse(example, "code", source), source, names)
        pyplot.close("all")
        return example[1] + ("\n" + _fenced("text", printed) if printed else "")

    return _EXAMPLE.sub(with_output, text)


def _vignette(text: str, source: Path) -> str:
    names, parts, count = {"__name__": "__main__", "__file__": str(source)}, [], 0
    for cell in _CELL.finditer(text):
        if cell["markdown"]:
            parts.append(re.sub(r"^# ?", "", cell["body"], flags=re.M).strip() + "\n")
            continue
        parts.append(_fenced("python", cell["body"].strip()))
        if printed := _run(_parse(cell, "body", source), source, names, show_last=True):
            parts.append(_fenced("text", printed))
        for number in pyplot.get_fignums():
            count += 1
            name = f"{source.stem}-{count}.png"
            pyplot.figure(number).savefig(name)
            parts.append(f"![Figure {count}](../figures/{name})\n")
        pyplot.close("all")
    parts.append(f"This page is the output of `vignettes/{source.name}`, which also opens as a notebook.\n")
    return "\n".join(parts)


def _parse(found: re.Match[str], group: str, source: Path) -> ast.Module:
    """The code of a match, padded so that a traceback gives the line in the file."""
    return ast.parse("\n" * found.string.count("\n", 0, found.start(group)) + found[group], str(source))


def _run(code: ast.Module, source: Path, names: dict[str, Any], show_last: bool = False) -> str:
    """What the code prints; with `show_last`, also the value that a notebook would show after it."""
    last = code.body[-1] if show_last and code.body else None
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if isinstance(last, ast.Expr):
            exec(compile(ast.Module(code.body[:-1], []), source, "exec"), names)
            value = eval(compile(ast.Expression(last.value), source, "eval"), names)
            if value is not None and not isinstance(value, Figure):
                print(repr(value))
        else:
            exec(compile(code, source, "exec"), names)
    return "\n".join(line.rstrip() for line in printed.getvalue().splitlines()).strip("\n")


def _fenced(language: str, body: str) -> str:
    return f"```{language}\n{body}\n```\n"

"""A titled run of tables, facts and notes that prints as text, HTML or LaTeX."""

import html
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from mixedrobust.display.latex import escape_latex
from mixedrobust.errors import printable

_WIDTH = 88
_GAP = " " * 4

Escape = Callable[[str], str]


@dataclass(frozen=True, eq=False)
class Table:
    """A frame of formatted strings. Each level of its index is a column of row labels."""

    title: str
    frame: pd.DataFrame


@dataclass(frozen=True)
class Facts:
    """Labelled values, in two columns; one too long for a column gets a line to itself."""

    pairs: Sequence[tuple[str, Any]]


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text and renders in a notebook, as `summary()` returns it.

    Examples:
        >>> import mixedrobust as mr
        >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
        >>> report = fit.summary()
        >>> str(report) == report.as_text()
        True
    """

    title: str
    parts: Sequence[Table | Facts | str]

    def as_text(self) -> str:
        """The report for a terminal or a text file.

        Returns:
            Plain text, as `print` shows it.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> "Fixed effects" in fit.summary().as_text()
            True
        """
        blocks = [printable(self.title)]
        for part in self.parts:
            if isinstance(part, str):
                blocks.append(wrapped(part))
            elif isinstance(part, Facts):
                blocks.append(_facts_text(part))
            else:
                blocks.append(_table_text(part))
        return "\n\n".join(block for block in blocks if block)

    def as_html(self) -> str:
        """The report for a web page.

        Returns:
            An HTML fragment.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> "<table" in fit.summary().as_html()
            True
        """
        blocks = [f"<h4>{escape_html(self.title)}</h4>"]
        for part in self.parts:
            if isinstance(part, str):
                blocks.append(f"<p>{escape_html(part)}</p>")
                continue
            if isinstance(part, Table) and part.title:
                blocks.append(f"<p><strong>{escape_html(part.title)}</strong></p>")
            blocks.append(_table_html(part))
        # These classes stop Jupyter from reading a pair of dollar signs as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *blocks, "</div>"])

    def as_latex(self) -> str:
        """The report for a paper.

        Letters that pdfLaTeX lacks, such as Cyrillic or Chinese, print as themselves in XeLaTeX and LuaLaTeX,
        and as their code points in pdfLaTeX.

        Returns:
            A LaTeX fragment, which needs the booktabs package.

        Examples:
            >>> import mixedrobust as mr
            >>> fit = mr.fit("Reaction ~ Days + (Days|Subject)", mr.datasets.load("sleepstudy"))
            >>> "toprule" in fit.summary().as_latex()
            True
        """
        blocks = [rf"\textbf{{{escape_latex(self.title)}}}"]
        for part in self.parts:
            if isinstance(part, str):
                blocks.append(escape_latex(part))
                continue
            if isinstance(part, Table) and part.title:
                blocks.append(rf"\textit{{{escape_latex(part.title)}}}")
            blocks.append(_simple_table(part, escape_latex).as_latex_tabular(center=False, replacements={}))
        return "\n\n\\medskip\n".join(rf"\noindent {block}" for block in blocks) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def escape_html(text: str) -> str:
    return html.escape(printable(text))


def wrapped(note: str) -> str:
    return textwrap.fill(printable(note), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _one_line(value: Any) -> str:
    return " ".join(printable(str(value)).splitlines())


def _rows(part: Table | Facts, escape: Escape) -> list[list[str]]:
    """Every cell as text; a table's first row is its header."""
    if isinstance(part, Facts):
        rows = [list(pair) for pair in part.pairs] or [["", ""]]
    else:
        frame = part.frame
        names = frame.index.names if frame.index.nlevels > 1 else [None]
        labels, cells = frame.index.to_frame().to_numpy(dtype=object), frame.to_numpy(dtype=object)
        rows = [[*(name or "" for name in names), *frame.columns]]
        rows += [[*label, *row] for label, row in zip(labels, cells, strict=True)]
    return [[escape(_one_line(cell)) for cell in row] for row in rows]


def _simple_table(part: Table | Facts, escape: Escape) -> Any:
    from statsmodels.iolib.table import SimpleTable

    if isinstance(part, Facts):
        return SimpleTable(_rows(part, escape), data_aligns="ll")
    # The header goes in as data, so that it is aligned like its column.
    aligns = "l" * part.frame.index.nlevels + "r" * part.frame.shape[1]
    table = SimpleTable(_rows(part, escape), data_aligns=aligns)
    table[0].datatype = "header"
    return table


def _table_html(part: Table | Facts) -> str:
    table = _simple_table(part, escape_html)
    if isinstance(part, Table):
        for cell in table[0]:
            cell.datatype = "header"
    return table.as_html()


def _table_text(table: Table) -> str:
    text = _simple_table(table, str).as_text(
        table_dec_above=None, table_dec_below=None, header_dec_below=None, colsep="  "
    )
    lines = [f"{_one_line(table.title)}:"] if table.title else []
    return "\n".join(lines + [line.rstrip() for line in text.splitlines() if line.strip()])


def _facts_text(facts: Facts) -> str:
    pairs = [(f"{_one_line(label)}:", _one_line(value)) for label, value in facts.pairs]
    half = (_WIDTH - len(_GAP)) // 2
    alone = [" ".join(pair) for pair in pairs if len(" ".join(pair)) > half]
    short = [pair for pair in pairs if len(" ".join(pair)) <= half]
    middle = (len(short) + 1) // 2
    rows = zip_longest(_aligned(short[:middle]), _aligned(short[middle:]), fillvalue="")
    return "\n".join(alone + [_GAP.join(row).rstrip() for row in rows])


def _aligned(pairs: Sequence[tuple[str, str]]) -> list[str]:
    width = max((len(label) + len(value) + 1 for label, value in pairs), default=0)
    return [label + value.rjust(width - len(label)) for label, value in pairs]

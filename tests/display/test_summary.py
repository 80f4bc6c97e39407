import re
import shutil
import subprocess
from xml.etree import ElementTree

import pandas as pd
import pytest

from mixedrobust.display.frames import with_notes
from mixedrobust.display.latex import escape_latex
from mixedrobust.display.summary import Facts, Summary, Table

AWKWARD = r"[a]_b | <i>&x^2 ~ 5% $$ #{ \input λ ≤ ∞ χ²"


def everywhere(text):
    frame = pd.DataFrame({text: [text]}, index=[text])
    return Summary(text, [Facts([(text, text)]), Table(text, frame), text])


def test_text_layout():
    frame = pd.DataFrame({"Estimate": ["16.7611", "0.6602"], "p": ["<2e-16", ""]}, index=["Intercept", "age"])
    facts = Facts([("Rows", 108), ("Groups", 27), ("AIC", "451.4")])
    summary = Summary("Title", [facts, Table("Fixed effects", frame), "A note."])
    assert str(summary) == repr(summary)
    assert str(summary).splitlines() == [
        "Title",
        "",
        "Rows:  108    AIC: 451.4",
        "Groups: 27",
        "",
        "Fixed effects:",
        "           Estimate       p",
        "Intercept   16.7611  <2e-16",
        "age          0.6602",
        "",
        "A note.",
    ]


def test_long_facts_get_a_line_and_notes_wrap():
    formula = "y ~ " + " + ".join("abcdefghijklm")
    lines = str(Summary("T", [Facts([("Formula", formula), ("Rows", 3)]), "word " * 60])).splitlines()
    assert f"Formula: {formula}" in lines
    assert max(map(len, lines)) <= 88


def test_each_level_of_an_index_is_a_column():
    index = pd.MultiIndex.from_tuples([("Subject", "Days")], names=["Group", "Name"])
    lines = str(Summary("T", [Table("", pd.DataFrame({"SD": ["5.9"]}, index=index))])).splitlines()
    assert lines[2:] == ["Group    Name   SD", "Subject  Days  5.9"]


def test_html_keeps_text_as_text():
    root = ElementTree.fromstring(everywhere(AWKWARD)._repr_html_())
    assert [text for text in root.itertext() if text.strip()] == [AWKWARD] * 8


def test_latex_keeps_text_as_text():
    escaped = escape_latex(AWKWARD)
    assert everywhere(AWKWARD).as_latex().count(escaped) == 8
    assert escaped.isascii()
    assert escaped.startswith("{[}")
    assert r"\input" not in escaped
    outside_commands = re.sub(r"\\ensuremath\{(\{\})?[^}]*\}|\\[&%$#_{}]", "", escaped)
    assert not set(outside_commands) & set("&%$#_^~<>|")


def test_greek_letters_become_their_commands():
    assert escape_latex("λΛν") == r"\ensuremath{\lambda}\ensuremath{\Lambda}\ensuremath{\nu}"


@pytest.mark.parametrize("control", ["\0", "\a", "\r", "\x1b", "\x7f", "\x9b", "\u202e", "\ud800", "\uffff"])
def test_control_characters_are_spelt_out(control):
    label = f"a{control}b"
    frame = pd.DataFrame({"x": pd.Series([label], dtype=object)})
    summary, noted = (
        Summary(label, [Facts([(label, label)]), Table(label, frame), label]),
        with_notes(frame, [label]),
    )
    texts = [summary.as_text(), summary.as_html(), summary.as_latex()]
    if control != "\ud800":  # which pandas cannot print
        texts += [repr(noted), noted._repr_html_()]
    for text in texts:
        assert control not in text
        assert ascii(control)[2:-1] in text
    ElementTree.fromstring(summary.as_html())


def test_latex_keeps_labels_apart_that_it_cannot_print():
    labels = ["♀", "♂", "男", "女", "да", "нет", "ą", "ế"]
    assert len({escape_latex(label).partition(r"\else")[2] for label in labels}) == len(labels)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_whatever_the_labels_hold(tmp_path):
    codes = [*range(0x530), *range(0x1E00, 0x2300), 0x2640, 0x4E2D, 0xFEFF, 0x1F600]
    labels = ["".join(map(chr, codes[start : start + 16])) for start in range(0, len(codes), 16)]
    table = Table("a\n\nb", pd.DataFrame({"x": labels}, index=labels))
    body = Summary("a\n\nb", [table, *labels]).as_latex() + everywhere(AWKWARD).as_latex()
    text = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "summary.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "summary.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, re.findall(rb"! .*", done.stdout)

import re
from xml.etree import ElementTree

import pandas as pd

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

import datetime
import io
import re
import zipfile

import openpyxl
import pytest
from pandas.testing import assert_frame_equal

from mixedrobust import datasets
from mixedrobust.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")
DATA = datasets.load("orthodont")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_table_is_found_among_titles_margins_and_notes(read):
    rows = [[None, *row] for row in [DATA.columns, *DATA.to_numpy()]]
    assert_frame_equal(read(workbook(notes=[["Read me"]], data=[["Growth"], [], *rows])), DATA)


def test_sheet_must_be_chosen_among_several(read):
    content = workbook(a=[["y", "g"], [1, "x"]], b=[["y", "g"], [2, "x"]])
    with pytest.raises(DataError, match="Several sheets hold tables: 'a', 'b'"):
        read(content)
    with pytest.raises(DataError, match="no sheet 'c'"):
        read(content, sheet="c")
    assert read(content, sheet="b")["y"][0] == read(content, sheet=2)["y"][0] == 2


@pytest.mark.parametrize("mark", [None, ","])
def test_text_cells_in_a_workbook(read, mark):
    content = workbook(a=[["id", "y", "x"], ["01", 1.234, "1,5"], ["1", 2.345, "2,5"]])
    expected = {"id": ["01", "1"], "y": [1.234, 2.345], "x": [1.5, 2.5]}
    assert read(content, decimal=mark).to_dict("list") == expected


def test_stray_word_in_a_workbook(read):
    with pytest.raises(DataError, match="'lost' in row 5"):
        read(workbook(a=[[], ["y", "g"], [1, "a"], [2, "a"], ["lost", "b"]]))


def test_damaged_file_is_refused(read):
    with pytest.raises(DataError, match="no readable xlsx"):
        read(workbook(a=[["y"]])[:-40])
    with pytest.raises(DataError, match="no readable xlsx"):
        read(edited([["y"], [1]], "<sheets>", "<sheets"))


def edited(rows, pattern, replacement):
    """A workbook as other programs write it."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(a=rows))) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name).decode()))
    return file.getvalue()


def test_labels_are_what_the_sheet_shows(read):
    labels = [0.125, 10, "low_x000D_\n", datetime.datetime(2024, 1, 2)] * 3
    found = read(workbook(a=[["id", "dose"], *enumerate(labels)]))
    assert found["dose"].tolist() == ["0.125", "10", "low", "2024-01-02"] * 3


def test_text_with_a_comma_does_not_make_thousands_of_a_number(read):
    with pytest.raises(DataError, match="'1,5' in row 3"):
        read(workbook(a=[["y", "g"], [1.234, "a"], ["1,5", "b"]]))


def test_long_ids_stay_apart(read):
    found = read(edited([["id", "y"], [772, 1], [773, 2]], ">77", ">900719925474099"))
    assert found["id"].tolist() == [9007199254740992, 9007199254740993]


FORMULAS = [["days", "hours", "y"], [0, "=A2*24", 5], [1, "=A3*24", 6]]
NO_VALUE = "</f><v ?(/>|></v>)"


@pytest.mark.parametrize("value", ["", "<v/>", "<v>0</v>"])
def test_formula_that_was_never_calculated_is_missing(read, value):
    with pytest.warns(DataWarning, match="never calculated.* B2"):
        assert read(edited(FORMULAS, NO_VALUE, "</f>" + value))["hours"].isna().all()


def test_calculated_zero_is_zero(read):
    content = edited(
        FORMULAS, rf"A(\d)\*24{NO_VALUE}", lambda m: f"A{m[1]}*24</f><v>{24 * (m[1] == '3')}</v>"
    )
    assert read(content)["hours"].tolist() == [0, 24]


SMALL = [["y", "g"], [1, "a"], [2, "b"]]


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (
            "</sheetData>",
            '<row r="1048576"><c r="XFD1048576" s="0"/><c r="XFC1048576"></c></row></sheetData>',
        ),
        (' r="[A-Z]*[0-9]+"', ""),
        ('<dimension ref="[^"]*"', '<dimension ref="A1:XFD1048576"'),
    ],
)
def test_size_is_that_of_the_values(read, pattern, replacement):
    assert read(edited(SMALL, pattern, replacement)).to_dict("list") == {"y": [1, 2], "g": ["a", "b"]}


@pytest.mark.parametrize(
    "cells",
    [
        '<c r="XFD1048576"><v>1</v></c>',
        "<c s='0' r='XFD1048576'><v>1</v></c>",
        "<c/>" * 99 + "<c><v>1</v></c>",
    ],
    ids=["addressed", "spelt otherwise", "unaddressed"],
)
def test_value_far_from_the_table_is_refused(read, cells):
    with pytest.raises(DataError, match=r"reach row 1,048,576 .* limit of 50,000,000 cells"):
        read(edited(SMALL, "</sheetData>", f'<row r="1048576">{cells}</row></sheetData>'))


def test_limit_on_the_unpacked_size(read, monkeypatch):
    monkeypatch.setattr("mixedrobust.io.tables.workbook.MOST_WORKBOOK_BYTES", 10**5)
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read(edited(SMALL, "</sheetData>", " " * 10**5 + "</sheetData>"))


def test_column_at_the_far_edge_is_read(read):
    rows = [{"A": "y", "XFD": "x"}, {"A": 1, "XFD": 1.234}, {"A": 2, "XFD": 0}]
    assert read(workbook(a=rows)).to_dict("list") == {"y": [1, 2], "x": [1.234, 0]}


def test_note_that_looks_like_two_rows_is_one_cell(read):
    notes = ["fine", "tired\n3,4.5,slept", "fine"]
    content = workbook(a=[["id", "y", "note"], *([row, 1.5, note] for row, note in enumerate(notes))])
    assert read(content)["note"].tolist() == notes


@pytest.mark.parametrize(
    "moves", [{"xl/": ""}, {"xl/": "Data/", "workbook.xml": "book.xml", "styles.": "looks."}]
)
def test_parts_are_found_where_the_links_say(read, moves):
    def moved(text):
        for old, new in moves.items():
            text = text.replace(old, new)
        return text

    content, file = workbook(a=[["g", "day"], ["x", datetime.date(2024, 2, 29)]]), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as usual, zipfile.ZipFile(file, "w") as archive:
        for name in usual.namelist():
            archive.writestr(moved(name), moved(usual.read(name).decode()))
    assert read(file.getvalue(), header_row=1).to_dict("list") == {"g": ["x"], "day": ["2024-02-29"]}


def test_durations_and_a_far_date(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (
        ["y", "t", "day"],
        [1.5, datetime.timedelta(hours=2), 45_000],
        [2.5, datetime.timedelta(hours=26), 1e12],
    ):
        book.active.append(row)
    book.active["C2"].number_format = book.active["C3"].number_format = "yyyy-mm-dd"
    book.save(file)
    assert read(file.getvalue(), needed=["y", "t"])["t"].tolist() == ["02:00:00", "26:00:00"]

"""Workbooks and Parquet."""

import decimal
import io
import sys

import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mixedrobust import datasets
from mixedrobust.errors import DataError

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


def test_parquet_keeps_its_types_and_a_named_index(read):
    data = DATA.assign(Sex=DATA["Sex"].astype("category"), code="7")
    assert_frame_equal(read(data.set_index("distance").to_parquet()), data)


def test_parquet_measurements_stored_otherwise_become_floats(read):
    data = pd.DataFrame({"a": [decimal.Decimal("1.5")], "b": ["2.5"]})
    assert read(data.to_parquet()).dtypes.tolist() == [float, float]


def test_stray_word_in_parquet(read):
    with pytest.raises(DataError, match="'lost' in row 3"):
        read(pd.DataFrame({"y": ["1.5", "2.5", "lost"]}).to_parquet())


def test_parquet_without_pyarrow_says_what_to_install(read, monkeypatch):
    content = DATA.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DataError, match="pip install pyarrow"):
        read(content)


def test_damaged_files_are_refused(read):
    with pytest.raises(DataError, match="no readable xlsx"):
        read(workbook(a=[["y"]])[:-40])
    with pytest.raises(DataError, match="Parquet file is damaged"):
        read(DATA.to_parquet()[:-40])

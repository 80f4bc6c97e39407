"""Numbers, labels and missing values."""

import numpy as np
import pytest

from mixedrobust.errors import DataError, DataWarning
from mixedrobust.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")


def table(cells, delimiter="\t"):
    return f"row{delimiter}x\n" + "".join(f"{i}{delimiter}{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["01", "1", "001"],
        ["1"] * 300 + ["01"],
        ["12345678901234567890", "12345678901234567891"],
        ["None", "Low", "High"],
        ["+", "-"],
        ["T", "F"],
        ["0", "10", "placebo"] * 4,
        ["5%", "10%", "20%", "40%"] * 2,
        ["M", "F", "M", "F", "1"],
        [f"{i}{letter}" for i in range(9) for letter in "ab"],
        ["2024-01-02", "2024-01-03"],
    ],
)
def test_labels_stay_labels(read, cells):
    assert read(table(cells))["x"].tolist() == cells


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1 234,5", "1'000"], [1234.5, 1000]),
        (["−1.5", "+2", "1E-2", ".5", "-Inf"], [-1.5, 2, 0.01, 0.5, -np.inf]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["２６．０", "－１"], [26, -1]),
        (["01.5", "02.5"], [1.5, 2.5]),
        (["1"] * 300 + ["2,5"], [1] * 300 + [2.5]),
    ],
)
def test_spellings_of_numbers(read, cells, expected):
    assert read(table(cells))["x"].tolist() == expected


@pytest.mark.parametrize("mark", ["", "NA", " NA ", "n/a", "NaN", ".", "-", "?", "None", "NULL", "#DIV/0!"])
def test_missing_numbers(read, mark):
    np.testing.assert_array_equal(read(table(["1.5", mark, "2"]))["x"], [1.5, np.nan, 2])


@pytest.mark.parametrize("labels", [("low", "high"), ("01", "02"), ("TRUE", "FALSE")])
def test_missing_labels(read, labels):
    assert read(table([*labels, "NA", ""]))["x"].isna().tolist() == [False, False, True, True]


def test_na_among_country_codes(read):
    text = table(["ZA", "NA", "BW"])
    with pytest.warns(DataWarning, match="NA was kept as a label"):
        assert read(text)["x"].tolist() == ["ZA", "NA", "BW"]
    assert read(text, missing="")["x"].tolist() == ["ZA", "NA", "BW"]
    assert read(text, missing="NA")["x"].isna().tolist() == [False, True, False]
    assert read('"y","x"\n1,"ZA"\n2,NA\n')["x"].isna().tolist() == [False, True]


def test_own_missing_marks(read):
    np.testing.assert_array_equal(read(table(["1", "-999"]), missing=["-999"])["x"], [1, np.nan])


def test_one_spelling_of_accents(read):
    assert read(table(["Z\u00fcrich", "Zu\u0308rich"]))["x"].nunique() == 1


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "3 days", "4"], "'3 days' in row 4 is not a number"),
        (["0", "1"] * 200 + ["yes"], "'yes' in row 402"),
        (["<LOD"] * 30 + [f"{i}.5" for i in range(20)], "'<LOD' in row 2 .*first of 30"),
        (["1.5", "2.5", "3,5"], "'3,5' in row 4 lacks the decimal mark"),
        ([f"{i}.5 kg" for i in range(9)], "'0.5 kg' in row 2 carries a unit"),
        ([f"${i}" for i in range(9)], "carries a unit"),
    ],
)
def test_stray_cells_are_named_unless_unused_or_labels(read, cells, message):
    with pytest.raises(DataError, match=f"Column 'x' .*{message}"):
        read(table(cells), needed=["x", "log"])
    assert read(table(cells), needed=["row"])["x"].tolist() == cells
    assert read(table(cells), labels=["x"])["x"].tolist() == cells


def test_rows_are_numbered_as_in_a_spreadsheet(read):
    with pytest.raises(DataError, match="'oops' in row 7"):
        read("Title\n\ny,x\n1,2\n\n3,4\n5,oops\n")


@pytest.mark.parametrize(
    ("delimiter", "cell", "pointed", "commaed"),
    [(";", "1,234", 1234, 1.234), (";", "1.234", 1.234, 1234), (",", '"1,234"', 1234, 1.234)],
)
def test_doubtful_decimal_mark_must_be_given(read, delimiter, cell, pointed, commaed):
    text = table([cell, cell], delimiter)
    with pytest.raises(DataError, match="Set decimal"):
        read(text)
    assert read(text, decimal=".")["x"][0] == pointed
    assert read(text, decimal=",")["x"][0] == commaed


def test_other_columns_settle_the_decimal_mark(read):
    assert read("y;x\n0,5;1,234\n0,7;2,345\n")["x"].tolist() == [1.234, 2.345]


def test_a_title_as_wide_as_the_table_points_to_the_header_row(tmp_path):
    path = tmp_path / "titled.csv"
    path.write_text("Sleep study, second wave\ny,days\n1.5,1\n2.5,2\n3.5,3\n")
    with pytest.raises(DataError, match="Set header_row to 2"):
        read_table(path)
    assert read_table(path, header_row=2)["y"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("mark", ["<50", "BLQ", "ND", ".a"])
def test_marks_among_a_few_numbers_are_quoted(read, mark):
    cells = ["1", "2", mark] * 4
    with pytest.warns(DataWarning, match=f"Column 'x' .*'{mark}'"):
        assert read(table(cells))["x"].tolist() == cells
    assert read(table(cells), needed=["row"])["x"].tolist() == cells


@pytest.mark.parametrize("decimal", ".,")
def test_limits_stay_text_for_a_censored_response(read, decimal):
    cells = ["<0.5", "> 1e6", *(f"{i}.5" for i in range(20))]
    with pytest.warns(DataWarning, match=r"'<0.5'.*censored\(x\)"):
        found = read(table([cell.replace(".", decimal) for cell in cells] + ["-"]))["x"]
    assert found.dropna().tolist() == cells


def test_stray_mark_points_to_censored(read):
    with pytest.raises(DataError, match=r"'BLQ' in row 22 .*censored\(x\)"):
        read(table([*range(20), "BLQ"]))

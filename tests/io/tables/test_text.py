"""Every way of saving a text table gives what pandas reads from the clean one."""

import csv
import gzip
import io
import warnings
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mixedrobust import datasets
from mixedrobust.errors import DataError, DataWarning
from mixedrobust.io.tables import read_table, write_csv

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), max_examples=50)

FORMS = {
    "bom and crlf": lambda text, _: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text, _: text.replace("\n", "\r"),
    "utf-16 with tabs": lambda text, _: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text, _: text.encode("utf-16-be"),
    "utf-32": lambda text, _: text.encode("utf-32"),
    "gzip": lambda text, _: gzip.compress(text.encode()),
    "bars": lambda text, _: text.replace(",", "|"),
    "declared delimiter": lambda text, _: "sep=;\n" + text.replace(",", ";"),
    "title in a code page": lambda text, _: f"Étude du sommeil\n\n{text}\n,,\n".encode("cp1252"),
    "padded titles": lambda text, _: f"Trial,,,\nYear:,2003,,\n,,,\n{text}",
    "title with commas": lambda text, _: f"Trial, first wave, Oslo\n\n{text}",
    "comments": lambda text, _: f"# made by, the, lab\n{text}",
    "blank rows": lambda text, _: text.replace("\n", "\n \n", 3),
    "padded cells": lambda text, _: text.replace(",", " , "),
    "no-break spaces": lambda text, _: text.replace(",", "\u00a0,"),
    "empty margins": lambda text, _: "".join(f",{line},,\n" for line in text.splitlines()),
    "trailing delimiter": lambda text, _: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "semicolons": lambda _, data: data.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": lambda _, data: data.to_csv(index=False, decimal=","),
    "all quoted": lambda _, data: data.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "write.csv": lambda _, data: data.to_csv(index_label="", quoting=csv.QUOTE_NONNUMERIC),
    "write.csv2": lambda _, data: data.to_csv(index_label="", sep=";", decimal=","),
    "write.table": lambda _, data: data.to_csv(index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
}


@pytest.mark.parametrize("name", ["sleepstudy", "oats", "dyestuff2", "ovary"])
@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_table(read, form, name):
    data = datasets.load(name)
    assert_frame_equal(read(FORMS[form](data.to_csv(index=False, lineterminator="\n"), data)), data)


@pytest.mark.parametrize("name", datasets.names())
def test_files_from_r_read_as_in_pandas(name):
    assert_frame_equal(read_table(Path(__file__).parents[3] / f"datasets/{name}.csv"), datasets.load(name))


def test_guessed_code_page_is_reported_and_can_be_given(read):
    text = "town,y\nZürich,1\nGenève,2\n"
    with pytest.warns(DataWarning, match="cp1252.*Zürich"):
        assert read(text.encode("cp1252"))["town"].tolist() == ["Zürich", "Genève"]
    assert read("town,y\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["town"].tolist() == ["Łódź"]


@pytest.mark.parametrize("footer", ["\nSource: the lab\n", "Total,6\n", "# end\n"])
def test_footer_is_left_out_with_a_warning(read, footer):
    with pytest.warns(DataWarning, match="left out"):
        assert read(f"id,y\n1,1\n2,2\n3,3\n{footer}").to_dict("list") == {"id": [1, 2, 3], "y": [1, 2, 3]}


def test_header_row_settles_names_that_look_like_data(read):
    text = "id,2019,2020\na,1,2\nb,3,4\n"
    with pytest.raises(DataError, match="set header_row to 1"):
        read(text)
    assert list(read(text, header_row=1)) == ["id", "2019", "2020"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no table"),
        ("y,g\n", {}, "no table"),
        ("y,g\n1,a\n2,5,b\n3,c\n", {}, "Row 3 has 3 cells"),
        ("y,g\n" + "1,a\n" * 300 + "2,5,b\n", {}, "Row 302 has 3 cells"),
        ("y,x,g\n1,2,a\n3,b\n4,5,c\n", {}, "Row 3 has 2 cells"),
        ('y,g\n1,a\n2,"b\n3,c\n', {}, "row 3 and never closes"),
        ("y,x,g\n1,2,a\n3,4,b\n5", {}, "Row 4 has 1 cell,"),
        ('y,g\n1,a\n2,"b\n3,c\n4,"d\n5,e\n', {}, "row 3 swallows"),
        ("y,g\n" + "1,a\n" * 20 + "2,b\0\n", {}, "Line 22 holds a zero byte"),
        ("y,y\n1,2\n", {}, "Two columns are named 'y'"),
        ("y,g\n1,é\n".encode() + b"2,\xe9\n", {}, "Line 3 is not text in the encoding utf-8"),
        (b"\x89PNG\r\n\0\0\0\0", {"encoding": "latin-1"}, "not a text file"),
        (b"\xd0\xcf\x11\xe0", {}, "old xls"),
        (gzip.compress(b"y,g\n1,a\n", mtime=0)[:-6], {}, "cut short"),
        ("y,g\n1,a\n", {"encoding": "klingon"}, "no encoding 'klingon'"),
        ("y,g\n1,a\n", {"sheet": "a"}, "Only an xlsx"),
        ("y,g\n1,a\n", {"delimiter": ";;"}, "one character"),
        ("y,g\n1,a\n", {"decimal": "x"}, "decimal must be"),
        ("y,g\n1,a\n", {"header_row": 0}, "counts from 1"),
        ("y,g\n1,a\n", {"header_row": 9}, "Row 9 is empty"),
        ("y,g\n1,a\n", {"header_row": 2}, "no rows of data"),
        ("y,g\n1,a\n", {"labels": ["G"]}, "labels names 'G'"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_missing_file_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.integers(-999, 999).map(lambda n: n + 0.25),
            st.integers(-(10**6), 10**6),
            st.from_regex(r'x[a-z ,;|"]{0,6}y', fullmatch=True),
        ),
        min_size=1,
    ),
    order=st.permutations(["y", "n", "g"]),
    style=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
)
def test_written_tables_come_back(read, rows, order, style):
    data = pd.DataFrame(rows, columns=["y", "n", "g"])[order]
    assert_frame_equal(read(data.to_csv(index=False, sep=style[0], decimal=style[1])), data)


@settings(seeded, max_examples=200)
@given(st.lists(st.sampled_from([*'\n\n\n,,,;\t" .-#ab01é', "NA", "1.5", "TRUE", "1e999"]), min_size=8))
def test_any_text_gives_a_table_or_our_error(read, pieces):
    text = "".join(pieces)
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            frame = read(text)
    except DataError:
        return
    assert 0 < len(frame) < len(io.StringIO(text).readlines())


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_stays_text_and_numbers_stay_numbers(tmp_path, dtype):
    risky, safe = ["=1+1", "+a", "-2+3", "@x", " =1", "\t1"], ["-1.5", "Zürich", "a\r=1"]
    frame = pd.DataFrame({"=id": pd.Series(risky + safe, dtype=dtype), "y": -0.5}).set_axis([7] * 9)
    write_csv(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["'=id", "y"], *([cell, "-0.5"] for cell in ["'" + cell for cell in risky] + safe)]
    assert frame["=id"].tolist() == risky + safe


SLEEP = datasets.load("sleepstudy")


def write_table(frame, sep=" ", dec=".", row_name=str):
    """R's write.table: quoted text, a backslash before a quote, and no header over the row names."""

    def cell(value):
        return (
            '"' + value.replace('"', '\\"') + '"' if isinstance(value, str) else str(value).replace(".", dec)
        )

    rows = [frame.columns, *([row_name(i + 1), *row] for i, row in enumerate(frame.to_numpy(object)))]
    return "".join(sep.join(map(cell, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "note", ["Boston, MA", "1;4;7;9", "1|2|3|4", 'said "tired" twice', '5" tall', r"C:\x"]
)
@pytest.mark.parametrize("style", [" .", " ,", "\t.", ";,", ",."])
@pytest.mark.parametrize("row_name", [str, "1.{}".format, "row {}".format])
def test_write_table(read, note, style, row_name):
    data = SLEEP.head(12).assign(note=note)
    assert_frame_equal(read(write_table(data, *style, row_name)), data)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("inner", ",;\t| ")
def test_lists_in_cells_do_not_decide_the_delimiter(read, delimiter, inner, quoting):
    data = SLEEP.head(12).assign(codes=inner.join("1479258"))
    assert_frame_equal(read(data.to_csv(index=False, sep=delimiter, quoting=quoting)), data)


def test_backslash_at_the_end_of_a_cell_is_no_escape(read):
    assert read('y,folder\n1,"C:\\"\n2,"D:\\"\n')["folder"].tolist() == ["C:\\", "D:\\"]


def test_spaces_in_names_and_dates_do_not_decide_the_delimiter(read):
    assert list(read("day of visit,y\n12 Mar 2024,15\n13 Mar 2024,16\n")) == ["day of visit", "y"]


@pytest.mark.parametrize(
    "note", ["sick, tired, sore\nresolved", "tired, sore\nate, slept", "tired\nate, slept, ran"]
)
def test_note_of_two_lines_with_commas_swallows_no_rows(read, note):
    assert read(f'id,y,note\n1,1.5,fine\n2,2.5,"{note}"\n3,3.5,fine\n')["note"].tolist() == [
        "fine",
        note,
        "fine",
    ]


@pytest.mark.parametrize("rows", ['2,"a,2.5\n3,b",3.5', '2,"a,2.5\nNA,b,\n4,c",4.5', '"2,a,2.5\n3",b,3.5'])
def test_stray_quotes_in_any_column_are_refused(read, rows):
    with pytest.raises(DataError, match="row 3 swallows"):
        read(f"id,g,y\n1,a,1.5\n{rows}\n5,a,5.5\n")

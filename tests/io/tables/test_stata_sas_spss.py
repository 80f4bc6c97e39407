"""The samples were written by R's haven: see samples/make.R."""

import io
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pyreadstat
import pytest

from mixedrobust.errors import DataError, DataWarning
from mixedrobust.io.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")
SAMPLES = Path(__file__).parent / "samples"
VISITS = {
    "y": [1.5, 0, None, -2.25, 4, 5],
    "n": [1, None, 3, 4, 5, 6],
    "id": ["Zürich", "b", None, "b", "c", "c"],
    "day": list(pd.date_range("2024-02-28", periods=6)),
}
ARM = ["high", "placebo", "low", "placebo", None, "high"]


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in column] for name, column in frame.items()}


def stata(labels, **columns):
    pd.DataFrame(columns).to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return file.getvalue()


@pytest.mark.parametrize("ending", ["dta", "sav", "zsav"])
def test_value_labels_and_missing_codes(ending):
    found = read_table(SAMPLES / f"visits.{ending}")
    assert cells(found) == VISITS | {"arm": ARM}
    assert found["arm"].cat.categories.tolist() == ["placebo", "low", "high"]
    assert not found["arm"].cat.ordered


@pytest.mark.parametrize("ending", ["xpt", "sas7bdat.gz"])
def test_sas(ending):
    assert cells(read_table(SAMPLES / f"visits.{ending}")) == VISITS


def test_only_what_pandas_cannot_read_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert cells(read_table(SAMPLES / "visits.dta"))["arm"] == ARM
    with pytest.raises(DataError, match="SPSS file needs pyreadstat"):
        read_table(SAMPLES / "visits.sav")


def test_a_few_value_labels_do_not_make_a_factor_of_measurements(read):
    content = stata({"age": {99: "refused"}}, age=[31, 45, 99])
    with pytest.warns(DataWarning, match="'age' keeps its codes.*99 is 'refused'"):
        assert cells(read(content)) == {"age": [31, 45, 99]}
    for mark in ("99", "refused"):
        assert cells(read(content, missing=[mark])) == {"age": [31, 45, None]}
    assert cells(read(content, labels=["age"])) == {"age": ["31", "45", "refused"]}


def test_codes_that_share_a_label_stay_apart(read):
    found = read(stata({"site": {1: "Oslo", 2: "other", 3: "other"}}, site=[1, 2, 3]))
    assert cells(found) == {"site": ["Oslo", "other (2)", "other (3)"]}


def test_narrow_storage_does_not_overflow(read):
    assert (read(stata(None, age=pd.Series([90], dtype="int8")))["age"] ** 2).tolist() == [8100]


@pytest.mark.parametrize("ending", ["dta", "sav", "zsav"])
def test_file_that_is_cut_short_is_refused(read, ending):
    content = (SAMPLES / f"visits.{ending}").read_bytes()
    with pytest.raises(DataError, match=r"[Cc]opy"):
        read(content[: len(content) * 9 // 10])


def test_spss_portable_file(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"Y": [1.5, None], "G": ["a", "b"]}), tmp_path / "table.por")
    assert cells(read_table(tmp_path / "table.por")) == {"Y": [1.5, None], "G": ["a", "b"]}


@pytest.fixture
def written(tmp_path):
    """The bytes of a file that pyreadstat writes, with these display formats."""

    def write(kind, columns, formats=None, **options):
        path = tmp_path / "written"
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), path, variable_format=formats, **options)
        return path.read_bytes()

    return write


@pytest.mark.parametrize(
    "kind, shown", [("sav", "TIME8"), ("sav", "DTIME11"), ("xport", "TIME8."), ("xport", "HHMM5.")]
)
def test_durations_do_not_wrap(read, written, kind, shown):
    hours = [-0.5, 2, 26, None, 72.25]
    content = written(kind, {"T": 3600 * pd.Series(hours)}, {"T": shown})
    assert cells(read(content) / pd.Timedelta(hours=1)) == {"T": hours}
    assert cells(read(content, labels="T")) == {"T": ["-00:30:00", "02:00:00", "26:00:00", None, "72:15:00"]}


@pytest.mark.parametrize(
    "kind, shown, stored, expected",
    [
        ("sav", "MOYR8", 12_219_379_200, "1970-01-01"),
        ("sav", "DATETIME23.2", 12_219_379_261.25, "1970-01-01 00:01:01.25"),
        ("xport", "MONYY7.", 366, "1961-01-01"),
        ("xport", "YYMMDD10.", -1, "1959-12-31"),
        ("xport", "DTDATE9.", 86_400, "1960-01-02"),
        ("dta", "%tdnn/dd/CCYY", 366, "1961-01-01"),
        ("dta", "%tc", -1500, "1959-12-31 23:59:58.5"),
    ],
)
def test_dates_in_each_programs_units(read, written, kind, shown, stored, expected):
    table = read(written(kind, {"T": [stored, None]}, {"T": shown}))
    assert cells(table) == {"T": [pd.Timestamp(expected), None]}


@pytest.mark.parametrize("shown", ["%ty", "%th", "%tq", "%tm", "%tw"])
def test_statas_periods_stay_one_step_apart(read, written, shown):
    assert cells(read(written("dta", {"t": [2001.0, 2002.0]}, {"t": shown}))) == {"t": [2001, 2002]}


@pytest.mark.parametrize("kind, shown", [("sav", "DATE11"), ("xport", "DATE9."), ("dta", "%td")])
def test_date_beyond_the_calendar_matters_only_where_it_is_needed(read, written, kind, shown):
    content = written(kind, {"Y": [1.5, 2.5], "T": [0, 7e12]}, {"T": shown})
    origin = "1582-10-14" if kind == "sav" else "1960-01-01"
    assert cells(read(content, needed=["Y"])) == {"Y": [1.5, 2.5], "T": [origin, "7000000000000"]}
    with pytest.warns(DataWarning, match=r"'T'.*7000000000000 in row 2.*read as text"):
        read(content)
    with pytest.raises(DataError, match=r"'T'.*7000000000000 in row 2"):
        read(content, needed=["T"])
    assert cells(read(content, missing=["7000000000000"]))["T"] == [pd.Timestamp(origin), None]


@pytest.mark.parametrize("version", [5, 8])
def test_transport_file_has_its_own_rows_or_is_refused(read, written, version):
    columns = {"ID": [1.0 * row for row in range(50)], "NOTE": ["a", ""] * 25}
    content = written("xport", columns, file_format_version=version, table_name="A")
    assert read(content)["ID"].tolist() == columns["ID"]
    for lost in (1, 80, 39, 160):
        with pytest.raises(DataError, match="Copy the file again"):
            read(content[:-lost])
    second = written("xport", {"AGE": [30.0]}, file_format_version=version, table_name="B")
    with pytest.raises(DataError, match="data sets A, B"):
        read(content + second[240:])


def test_transport_file_that_counts_its_rows_cannot_lose_whole_ones(read, written):
    with pytest.raises(DataError, match="Only 10 of 20 rows"):
        read(written("xport", {"Y": [1.5] * 20}, file_format_version=8)[:-80])


def test_sas_format_finds_its_labels_whatever_its_width(tmp_path, monkeypatch):
    """No library writes a catalogue, so its content is given here."""
    catalogue = SimpleNamespace(value_labels={"ARM": {1.0: "placebo", 2.0: "low"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, catalogue))
    (tmp_path / "FORMATS.SAS7BCAT").touch()
    shutil.copy(SAMPLES / "arms.sas7bdat.gz", tmp_path)
    assert cells(read_table(tmp_path / "arms.sas7bdat.gz")) == {"arm": ["low", "placebo"]}


@pytest.mark.parametrize(
    "kind, options", [("dta", {"version": 13}), ("dta", {"version": 14}), ("sav", {}), ("xport", {})]
)
@pytest.mark.parametrize(
    "text, encoding", [("18–24 €", "cp1252"), ("Łódź 12", "iso8859_2"), ("Zürich1", "L1")]
)
def test_legacy_encodings(read, written, kind, options, text, encoding):
    labelled = {} if kind == "xport" else {"variable_value_labels": {"code": {1: "#######"}}}
    columns = {"text": ["#######"]} | ({"code": [1]} if labelled else {})
    content = written(kind, columns, **options, **labelled).replace(b"#######", text.encode(encoding))
    expected = {name: [text] for name in columns}
    assert cells(read(content, encoding=encoding)) == expected
    if encoding == "cp1252":
        with pytest.warns(DataWarning, match="read as Western European"):
            assert cells(read(content)) == expected


def test_old_stata_file_may_be_in_utf8(read, written):
    content = written("dta", {"city": ["#######", " "]}, version=13).replace(b"#######", "Łódź".encode())
    assert cells(read(content)) == {"city": ["Łódź", None]}
    with pytest.raises(DataError, match="no encoding 'klingon'"):
        read(content, encoding="klingon")


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_limits_stored_as_text_are_cleaned_as_in_a_csv_file(read, written, kind):
    columns = {"conc": [" 1,5", "<0,5", "NA", "2,25", ".", "-"], "age": ["<18", "18-65", "NA"] * 2}
    with pytest.warns(DataWarning, match="'conc' was read as text"):
        table = read(written(kind, columns))
    assert cells(table) == columns | {"conc": ["1.5", "<0.5", None, "2.25", None, None]}

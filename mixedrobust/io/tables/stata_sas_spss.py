"""The files of Stata, through pandas, and of SAS and SPSS, through pyreadstat.

Both libraries give the stored numbers alone, since their own conversions wrap durations at 24 hours, turn
years into dates, and fail on one odd date.
"""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mixedrobust.errors import DataError
from mixedrobust.formula import listing
from mixedrobust.io.tables.encodings import BYTE_FOR_BYTE, Decoder, decoded
from mixedrobust.io.tables.formats import Format, Unpacked, library_errors, required
from mixedrobust.io.tables.typed import DAY, SECOND, TimeScale, TypedTable

# The display formats that mark times. Stata's other ones count weeks, months, quarters or years.
_STATA_TIMES = {
    r"%-?t?d.*": TimeScale(DAY, "1960-01-01"),
    r"%-?tc.*": TimeScale(SECOND / 1000, "1960-01-01"),
}
_SAS_TIMES = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT": (
        TimeScale(SECOND, "1960-01-01")
    ),
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)": TimeScale(DAY, "1960-01-01"),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601TM|NLTIME": TimeScale(SECOND),
}
_SPSS_TIMES = {
    r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": TimeScale(SECOND, "1582-10-14"),
    r"[DM]?TIME": TimeScale(SECOND),
}
_FIRST_UNICODE_STATA = 118

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}.{112}SAS {5}(\w*)", re.DOTALL)
_ROWS_HEADER = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}(.{15})")


class _StataReader(pd.io.stata.StataReader):
    """pandas takes no encoding, and keeps each column's format and set of labels to itself."""

    def _set_encoding(self) -> None:
        self._encoding = BYTE_FOR_BYTE

    def table(self) -> TypedTable:
        frame, sets = self.read(), self.value_labels()
        labels = {name: sets[key] for name, key in zip(frame, self._lbllist, strict=True) if key in sets}
        formats = dict(zip(frame, self._fmtlist, strict=True))
        return TypedTable(frame, labels, _time_scales(frame, formats, _STATA_TIMES))

    def is_unicode(self) -> bool:
        return self._format_version >= _FIRST_UNICODE_STATA


def read_stata(source: Unpacked) -> TypedTable:
    """A dta file. Its codes `.` and `.a` to `.z` are missing."""
    stream = io.BytesIO(source.data)
    with (
        library_errors("Stata file"),
        _StataReader(stream, convert_dates=False, convert_categoricals=False) as reader,
    ):
        table = reader.table()
        return _without_blank_text(decoded(table, Decoder(source.encoding, reader.is_unicode())))


def read_sas(source: Unpacked) -> TypedTable:
    """A sas7bdat or xpt file. Value labels come from a catalogue beside it.

    pandas will not do: it reads a zero in xpt as 5e-79, and loses names in a sas7bdat that R wrote.
    """
    if source.format is Format.SAS_TRANSPORT:
        _check_one_member(source.data)
        return _by_readstat(source, "read_xport", _SAS_TIMES)
    return _by_readstat(source, "read_sas7bdat", _SAS_TIMES, _catalogue(source.path))


def read_spss(source: Unpacked) -> TypedTable:
    """A sav, zsav or por file. The values that it declares missing are missing."""
    return _by_readstat(source, "read_sav" if source.format is Format.SPSS else "read_por", _SPSS_TIMES)


def _catalogue(path: Path) -> Path | None:
    stems = (path.name.lower().partition(".sas7bdat")[0], path.name.lower().partition(".")[0], "formats")
    beside = {each.stem.lower(): each for each in path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")}
    return next((beside[stem] for stem in stems if stem in beside), None)


def _by_readstat(
    source: Unpacked, function: str, times: Mapping[str, TimeScale], catalogue: Path | None = None
) -> TypedTable:
    readstat = required("pyreadstat", source.format, "formats")

    def read(**options: str) -> TypedTable:
        stream = io.BytesIO(source.data)
        frame, notes = getattr(readstat, function)(stream, disable_datetime_conversion=True, **options)
        _check_whole(source, len(frame), notes)
        formats = {name: _format_name(shown or "") for name, shown in notes.original_variable_types.items()}
        labels = notes.variable_value_labels
        if catalogue is not None:
            sets = readstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
            sets = {_format_name(key): names for key, names in sets.items()}
            labels = {name: sets[key] for name, key in formats.items() if key in sets}
        return TypedTable(frame, labels, _time_scales(frame, formats, times))

    with library_errors(source.format.value.partition(" ")[2]):
        if source.format is Format.SPSS_PORTABLE:  # which has its own table of letters
            return _without_blank_text(read())
        if source.encoding is None:
            try:
                return _without_blank_text(read())
            except (UnicodeDecodeError, readstat.ReadstatError):
                pass  # the file may declare no encoding, or a wrong one; any other fault comes again
        return _without_blank_text(decoded(read(encoding=BYTE_FOR_BYTE), Decoder(source.encoding)))


def _format_name(shown: str) -> str:
    """`arm8.` is the format ARM, shown in eight characters."""
    return shown.rstrip("0123456789.").upper()


def _time_scales(
    frame: pd.DataFrame, formats: Mapping[str, str], times: Mapping[str, TimeScale]
) -> dict[str, TimeScale]:
    return {
        name: scale
        for name, shown in formats.items()
        for pattern, scale in times.items()
        if re.fullmatch(pattern, shown) and frame[name].dtype.kind in "iuf"
    }


def _check_one_member(data: bytes) -> None:
    """A transport file is a library, and pyreadstat would read its later data sets as rows of the first."""
    names = [member[1].decode() for member in _MEMBER.finditer(data) if member.start() % _RECORD == 0]
    if len(names) > 1:
        raise DataError(f"This transport file holds the data sets {listing(names)}. Export just one.")


def _check_whole(source: Unpacked, rows: int, notes: Any) -> None:
    expected = notes.number_rows
    if source.format is Format.SAS_TRANSPORT:
        # Only version 8 counts its rows, but every file ends in a whole row, and blanks that fill a record.
        header = _ROWS_HEADER.search(source.data)
        end = 0 if header is None else header.start() + _RECORD
        rest = source.data[end + rows * sum(notes.variable_storage_width.values()) :]
        if header is None or len(source.data) % _RECORD or rest.strip(b" "):
            raise DataError(f"This transport file is cut short after {rows:,} rows. Copy the file again.")
        stated = int(header[1]) if header[1].strip().isdigit() else 0
        # Last rows of nothing but empty text cannot be told from the blanks.
        room = rows + len(rest) // max(1, sum(notes.variable_storage_width.values()))
        expected = stated if stated > room else None
    if expected not in (None, rows):
        raise DataError(f"Only {rows:,} of {expected:,} rows are there. Copy the file again.")


def _without_blank_text(table: TypedTable) -> TypedTable:
    """These programs have no other way to write missing text."""

    def without_blanks(column: pd.Series) -> pd.Series:
        if column.dtype.kind != "O":
            return column
        return column.mask(column.isin([c for c in column.unique() if isinstance(c, str) and not c.strip()]))

    columns = {name: without_blanks(column) for name, column in table.frame.items()}
    return replace(table, frame=pd.DataFrame(columns, copy=False))

"""The files of Stata, SAS and SPSS, with value labels and missing codes: by pandas, or else pyreadstat."""

import io
import warnings
from pathlib import Path

import pandas as pd

from mixedrobust.errors import DataError
from mixedrobust.io.tables.formats import Format, Labelled, Unpacked, library_errors, required


def read_stata(source: Unpacked) -> Labelled:
    """A dta file. Its codes `.` and `.a` to `.z` are missing."""
    with library_errors("Stata file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        with pd.read_stata(io.BytesIO(source.data), convert_categoricals=False, iterator=True) as reader:
            codes, label_sets = reader.read(), reader.value_labels()
        if not label_sets:
            return _without_empty_text(codes), {}
        # pandas tells which column has which labels only by applying them.
        try:
            shown = pd.read_stata(io.BytesIO(source.data), order_categoricals=False)
        except ValueError:  # it refuses two codes with one label
            return _by_readstat(source, "read_dta")
    labels = {}
    for name, column in shown.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            firsts = ~codes[name].duplicated()
            pairs = zip(codes[name][firsts], column[firsts], strict=True)
            labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return _without_empty_text(codes), labels


def read_sas(source: Unpacked) -> Labelled:
    """A sas7bdat or xpt file. Value labels come from a catalogue beside it.

    pandas will not do: it reads a zero in xpt as 5e-79, and loses names in a sas7bdat that R wrote.
    """
    if source.format is Format.SAS_TRANSPORT:
        return _by_readstat(source, "read_xport")
    folder, stem = source.path.parent, source.path.name.partition(".")[0]
    catalogue = next(filter(Path.is_file, (folder / f"{name}.sas7bcat" for name in (stem, "formats"))), None)
    return _by_readstat(source, "read_sas7bdat", catalogue)


def read_spss(source: Unpacked) -> Labelled:
    """A sav, zsav or por file. The values that it declares missing are missing."""
    return _by_readstat(source, "read_sav" if source.format is Format.SPSS else "read_por")


def _by_readstat(source: Unpacked, function: str, catalogue: Path | None = None) -> Labelled:
    readstat = required("pyreadstat", source.format, "formats")
    options = {} if source.encoding is None or function == "read_por" else {"encoding": source.encoding}
    with library_errors(source.format.value.partition(" ")[2]):
        frame, notes = getattr(readstat, function)(
            io.BytesIO(source.data), dates_as_pandas_datetime=True, **options
        )
        labels = notes.variable_value_labels
        if catalogue is not None:
            sets = readstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
            labels = {name: sets[key] for name, key in notes.variable_to_label.items() if key in sets}
    if notes.number_rows not in (None, len(frame)):
        raise DataError(f"Only {len(frame):,} of {notes.number_rows:,} rows are there. Copy the file again.")
    return _without_empty_text(frame), labels


def _without_empty_text(frame: pd.DataFrame) -> pd.DataFrame:
    """These programs have no other way to write missing text."""
    columns = {name: c.mask(c == "") if c.dtype.kind == "O" else c for name, c in frame.items()}
    return pd.DataFrame(columns, copy=False)

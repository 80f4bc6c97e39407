"""What kind of file this is, under any compression. Its first bytes tell more surely than its name does."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any

from mixedrobust.errors import DataError
from mixedrobust.formula import listing

READABLE = "CSV, TSV, xlsx, Parquet, Stata, SAS, SPSS or rds"
#: A small file can unpack to more than any memory holds.
MOST_UNPACKED_BYTES = 2 * 2**30
_KEPT_UNMEASURED = 2**28
_BLOCK = 2**24
_MOST_LAYERS = 3


class Format(Enum):
    """The formats that can be read, as a message names them."""

    TEXT = "A text file"
    WORKBOOK = "An xlsx workbook"
    PARQUET = "A Parquet file"
    STATA = "A Stata file"
    SAS = "A SAS file"
    SAS_TRANSPORT = "A SAS transport file"
    SPSS = "An SPSS file"
    SPSS_PORTABLE = "An SPSS portable file"
    RDS = "An rds file"
    RDATA = "An RData file"


@dataclass(frozen=True)
class Unpacked:
    """A file's unpacked bytes."""

    path: Path
    format: Format
    data: bytes
    encoding: str | None = None


_SAS = rb"\0{12}\xc2\xea\x81%b\xb3\x14\x11\xcf\xbd\x92\x08\0"
_SIGNATURES = {
    rb"PAR1\x15": Format.PARQUET,
    rb"<stata_dta>|[\x66-\x73][\0\x01\x02]\x01[\0-\x08]": Format.STATA,
    _SAS % b"\x60": Format.SAS,
    rb"HEADER RECORD\*{7}LIB": Format.SAS_TRANSPORT,
    rb"\$FL[23]@\(#\)": Format.SPSS,
    rb".{0,60}ASCII SPSS PORT FILE": Format.SPSS_PORTABLE,
    rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": Format.RDS,
    rb"RD[AX][23]\r?\n": Format.RDATA,
}
_COMPRESSIONS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
}
_ZIP = b"PK\x03\x04"
_UNPACK, _SAVE = "Unpack it first.", f"Save the table as {READABLE}."
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password. Save it as plain xlsx or CSV.",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard (zst). {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
    rb"\x1f\x9d|\x5d\0\0": f"compressed in the old Z or lzma way. {_UNPACK}",
    rb"7z\xbc\xaf": f"a compressed 7z archive. {_UNPACK}",
    rb"Rar!\x1a": f"a compressed rar archive. {_UNPACK}",
    rb".{257}ustar(\0| +\0)": f"a tar archive. {_UNPACK}",
    _SAS % b"\x63": "a SAS catalogue of formats. Give the sas7bdat file beside it.",
    rb"\*\*COMPRESSED\*\*": f"a SAS CPORT file, which only SAS opens. {_SAVE}",
    rb"ARROW1\0|FEA1\0": f"a Feather (Arrow) file. {_SAVE}",
    rb"SQLite format 3\0": f"an SQLite database. {_SAVE}",
    rb"\x89HDF": f"an HDF5 file. {_SAVE}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_SAVE}",
    rb"\x93NUMPY": f"a NumPy array. {_SAVE}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which could run code when opened. {_SAVE}",
    rb"%PDF-": f"a PDF document. {_SAVE}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"a picture, not a text file. {_SAVE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]": f"HTML or XML. {_SAVE}",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': f"JSON. {_SAVE}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Fetch them with: git lfs pull",
}
_REFUSED_PARTS = {
    "xl/workbook.bin": "an xlsb workbook",
    "META-INF/manifest.xml": "an OpenDocument (ods) file",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}


def unpacked(path: Path) -> Unpacked:
    """The file's content and format, or an error that says what else it is."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"{error.strerror}. Give the path of a {READABLE} file.") from None
    for _ in range(_MOST_LAYERS + 1):
        if compression := _lookup(_COMPRESSIONS, data):
            data = _decompress(data, *compression)
        elif not data.startswith(_ZIP):
            if what := _lookup(_REFUSED, data):
                raise DataError(f"This is {what}")
            return Unpacked(path, _lookup(_SIGNATURES, data) or Format.TEXT, data)
        elif (member := _only_member(data)) is None:
            return Unpacked(path, Format.WORKBOOK, data)
        else:
            data = member
    raise DataError(f"This file is compressed more than {_MOST_LAYERS} times over. {_UNPACK}")


def _lookup(table: dict[bytes, Any], data: bytes) -> Any:
    return next((entry for start, entry in table.items() if re.match(start, data[:512], re.DOTALL)), None)


def _decompress(data: bytes, name: str, opener: Callable[[Any], Any]) -> bytes:
    """A large file is measured before it is kept, so that a refusal takes little memory."""
    try:
        with opener(io.BytesIO(data)) as stream:
            whole, size = io.BytesIO(), 0
            while block := stream.read(_BLOCK):
                size += len(block)
                _check_size(size)
                if size <= _KEPT_UNMEASURED:
                    whole.write(block)
            stream.seek(whole.tell())
            while block := stream.read(_BLOCK):
                whole.write(block)
            return whole.getvalue()
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise DataError(f"This {name} file is damaged or cut short. Copy it again.") from None


def _check_size(size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise DataError(
            f"This file unpacks to more than the limit of {MOST_UNPACKED_BYTES / 2**30:g} GiB. "
            "If it really is so large, unpack it first, or save it as Parquet."
        )


def _only_member(data: bytes) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    with library_errors("xlsx workbook or zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        for part, what in _REFUSED_PARTS.items():
            if part in names:
                raise DataError(f"This is {what}. {_SAVE}")
        if "[Content_Types].xml" in names or "xl/workbook.xml" in names:
            return None
        files = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]
        if len(files) != 1:
            raise DataError(f"This zip archive holds {len(files)} files: {listing(files)}. {_UNPACK}")
        member = archive.getinfo(files[0])
        if member.flag_bits & 1:
            raise DataError(f"This zip archive has a password. {_UNPACK}")
        _check_size(member.file_size)
        with archive.open(member) as file:
            return file.read(member.file_size + 1)


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """A damaged file fails anywhere in a library, with any error; Rust's panic is not even an Exception."""
    try:
        yield
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit, Warning):
        raise
    except BaseException as error:
        raise DataError(f"This is no readable {kind} ({error}). Save or copy it again.") from None


def required(library: str, kind: Format, extra: str) -> Any:
    """An optional library, or an error that says how to get it."""
    try:
        return importlib.import_module(library)
    except ImportError:
        raise DataError(
            f"{kind.value} needs {library}, which the extra mixedrobust[{extra}] brings. "
            f"Install it with: pip install {library}"
        ) from None

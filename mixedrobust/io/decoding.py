"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re

from mixedrobust.errors import DataError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]")
_DOS_END_OF_FILE = b"\x1a"


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8, and whether its encoding had to be guessed."""
    encoding = encoding or _marked_encoding(data)
    guessed = encoding is None and not _is_utf8(data)
    if guessed:
        # Read in one code page, a file that is partly UTF-8 would spell the same label in two ways.
        encoding = "utf-8" if _UTF8_LETTER.search(data) else "cp1252"
    if encoding:
        data = _recode(data, encoding)
    if b"\0" in data:
        raise DataError("This is not a text file. Save the table as CSV, TSV, xlsx or Parquet.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(_DOS_END_OF_FILE), guessed


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of every digit and delimiter.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'cp1250'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} is not text in the encoding {encoding}. "
            "Save the table as UTF-8 CSV, or set encoding to the file's own, such as 'cp1250' or 'shift_jis'."
        ) from None

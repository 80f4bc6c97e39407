"""The text of a statistical file, which may not say how it is encoded."""

import codecs
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mixedrobust.errors import DataError
from mixedrobust.io.tables.typed import TypedTable

#: The encoding in which a library passes on each byte as one letter, so that it can be decoded here.
BYTE_FOR_BYTE = "ISO-8859-1"


def check_encoding(encoding: str) -> None:
    try:
        codecs.lookup(encoding)
        b"a".decode(encoding, "ignore")  # which refuses codecs that are not for text
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8', 'cp1252' or 'cp1250'.") from None


@dataclass
class Decoder:
    """Reads text in `encoding`, or else in UTF-8 where it is that and in cp1252, a guess, where it is not."""

    encoding: str | None
    utf8_first: bool = False
    guessed: bool = False

    def __call__(self, text: bytes) -> str:
        if self.utf8_first or self.encoding is None:
            with suppress(UnicodeDecodeError):
                return text.decode()
        self.guessed = self.encoding is None
        try:
            return text.decode(self.encoding or "cp1252")
        except UnicodeDecodeError:
            raise DataError(
                f"The text {text[:40]!r} is not in the encoding {self.encoding or 'utf-8 or cp1252'}. "
                "Set encoding to the file's own, such as 'cp1250' or 'shift_jis'."
            ) from None


def decoded(table: TypedTable, decoder: Decoder) -> TypedTable:
    """A table that was read `BYTE_FOR_BYTE`, with the right letters in its names, cells and value labels."""

    def text(value: Any) -> Any:
        return decoder(value.encode(BYTE_FOR_BYTE)) if isinstance(value, str) else value

    def cells(column: pd.Series) -> pd.Series:
        if column.dtype.kind != "O":
            return column
        return column.map({cell: text(cell) for cell in column.dropna().unique()})

    def labels(names: Mapping[Any, str]) -> dict[Any, str]:
        return {text(code): text(name) for code, name in names.items()}

    table = TypedTable(
        pd.DataFrame({text(name): cells(column) for name, column in table.frame.items()}, copy=False),
        {text(name): labels(names) for name, names in table.value_labels.items()},
        {text(name): scale for name, scale in table.time_scales.items()},
    )
    return replace(table, guessed=decoder.guessed)

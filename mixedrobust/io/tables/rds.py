"""R's rds and RData files, through rdata's parser, which runs none of the code that they may hold.

Only the data frame's own columns are converted, so functions, models and the like cannot stand in its way.
"""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedrobust.errors import DataError, DataWarning, warn
from mixedrobust.formula import listing
from mixedrobust.io.tables.encodings import Decoder
from mixedrobust.io.tables.formats import Format, Unpacked, library_errors, required
from mixedrobust.io.tables.typed import DAY, SECOND, TimeScale, TypedTable

#: One of the parser's objects, whose class cannot be imported without the extra.
RObject = Any

_VECTORS = ("LGL", "INT", "REAL", "CPLX", "STR")
# The flags with which R marks a text's encoding.
_LATIN1, _UTF8, _ASCII = 1 << 2, 1 << 3, 1 << 6
_SIGNIFICANT_DIGITS = 15


def read_r(source: Unpacked) -> TypedTable:
    """The one data frame in the file, without its row names."""
    parser = required("rdata", source.format, "formats").parser
    with library_errors("R file"):
        try:
            parsed = _parsed(parser, source)
        except (NotImplementedError, RecursionError):
            raise DataError(
                "This R file holds objects that cannot be read. Save the data frame alone with saveRDS()."
            ) from None
        native = parsed.extra.encoding
        # R's name for ASCII says only that it ran without a locale.
        declared = None if native in ("ANSI_X3.4-1968", "US-ASCII", "ASCII", "unknown", "") else native
        reader = _Reader(Decoder(source.encoding or declared))
        objects = reader.pairs(parsed.object) if source.format is Format.RDATA else {"": parsed.object}
        frames = {name: value for name, value in objects.items() if reader.is_frame(value)}
        if len(frames) != 1:
            held = f"the data frames {listing(frames)}" if frames else "no data frame"
            raise DataError(f"This R file holds {held}. Save one data frame with saveRDS().")
        return reader.table(*frames.values())


def _parsed(parser: Any, source: Unpacked) -> Any:
    """R stores `5:1` and `as.character(x)` as recipes. rdata's own cut the first short, and spell out NA."""
    usual = parser.DEFAULT_ALTREP_MAP

    def of_kind(kind: str, like: RObject) -> Any:
        return replace(like.info, type=parser.RObjectType[kind], object=False, attributes=False, tag=False)

    def whole_numbers(recipe: RObject) -> tuple[Any, Any]:
        count, first, step = map(int, recipe.value)
        return of_kind("INT", recipe), first + step * np.arange(count)

    def numbers_as_text(recipe: RObject) -> tuple[Any, Any]:
        numbers, penalty = recipe.value
        texts = _as_character(numbers.value, int(penalty.value[0]))
        info = replace(of_kind("CHAR", numbers), gp=_ASCII)
        return of_kind("STR", numbers), [parser.RObject(info, text and text.encode(), None) for text in texts]

    recipes = {
        **usual,
        b"compact_intseq": whole_numbers,
        b"deferred_string": numbers_as_text,
        b"wrap_list": usual[b"wrap_real"],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")
        try:
            extension = ".rds" if source.format is Format.RDS else ".rda"
            return parser.parse_data(source.data, extension=extension, altrep_constructor_dict=recipes)
        except (NotImplementedError, ValueError, AssertionError, IndexError):
            if not (binary := re.match(rb"(RDX\d\n)?X\n", source.data)):
                raise
        from mixedrobust.io.tables.r_workspace import SkippingParser

        body = memoryview(source.data)[binary.end() :]
        skipping = SkippingParser(body, expand_altrep=True, altrep_constructor_dict=recipes)
        parsed = skipping.parse_all()
        skipping.check_complete()
        return parsed


def _as_character(numbers: Any, penalty: int) -> list[str | None]:
    """Numbers as R spells them: with an exponent, if that is shorter by more than the `penalty`."""
    if numbers.dtype.kind != "f":
        return [None if number is None else str(number) for number in numbers.tolist()]

    def spelt(number: float) -> str | None:
        if not np.isfinite(number):
            return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
        rounded = float(f"{number:.{_SIGNIFICANT_DIGITS}g}") or 0.0
        fixed = f"{number + 0:.0f}" if number.is_integer() else np.format_float_positional(rounded, trim="-")
        scientific = np.format_float_scientific(rounded, trim="-")
        return scientific if len(fixed) > len(scientific) + penalty else fixed

    return list(map(spelt, numbers.tolist()))


def _kind(value: RObject | None) -> str | None:
    return None if value is None else value.info.type.name


class _Reader:
    """Turns the parser's objects into columns."""

    def __init__(self, unmarked: Decoder) -> None:
        self._unmarked = unmarked

    def pairs(self, chain: RObject | None) -> dict[str, RObject]:
        """The named items of a pairlist, such as the objects of a workspace or the attributes of one."""
        items = {}
        while chain is not None and _kind(chain) == "LIST":
            symbol = chain.tag.referenced_object or chain.tag
            items[str(self._text(symbol.value))], chain = chain.value
        return items

    def is_frame(self, value: RObject) -> bool:
        return _kind(value) == "VEC" and "data.frame" in self._attribute(value, "class")

    def table(self, frame: RObject) -> TypedTable:
        names = list(map(str, self._attribute(frame, "names")))
        if len(set(names)) < len(names):
            raise DataError(f"Two columns are named {max(names, key=names.count)!r}. Rename one of them.")
        vectors = {
            name: vector
            for name, vector in zip(names, frame.value, strict=True)
            if _kind(vector) in _VECTORS and np.prod(self._attribute(vector, "dim")[1:]) == 1
        }
        if others := [repr(name) for name in names if name not in vectors]:
            warn(f"Columns that are lists or matrices were left out: {listing(others)}.", DataWarning)
        if len({len(vector.value) for vector in vectors.values()}) > 1:
            raise DataError("The columns of this data frame differ in length. Save it again.")
        return TypedTable(
            pd.DataFrame({name: self._column(vector) for name, vector in vectors.items()}, copy=False),
            {name: labels for name, vector in vectors.items() if (labels := self._value_labels(vector))},
            {name: scale for name, vector in vectors.items() if (scale := self._time_scale(vector))},
            self._unmarked.guessed,
        )

    def _text(self, text: RObject) -> str | None:
        if text.value is None:
            return None
        if text.info.gp & _LATIN1:  # by which R means Windows' cp1252
            return text.value.decode("cp1252", "backslashreplace")
        if text.info.gp & (_UTF8 | _ASCII):
            return text.value.decode(errors="backslashreplace")
        return self._unmarked(text.value)

    def _attribute(self, value: RObject, name: str) -> list[Any]:
        vector = self.pairs(value.attributes).get(name)
        return self._values(vector).tolist() if _kind(vector) in _VECTORS else []

    def _values(self, vector: RObject) -> pd.Series:
        """R's vector with the types that a text file would give it."""
        if _kind(vector) == "STR":
            return pd.Series(list(map(self._text, vector.value)))
        gaps, values = np.ma.getmaskarray(vector.value), np.asarray(vector.value)
        column = pd.Series(values.astype(values.dtype.newbyteorder("=")))
        if values.dtype.kind == "f":
            return column.mask(column.isna())  # R's NA is a NaN that makes NumPy warn
        if not gaps.any():
            return column
        return column.astype("boolean" if values.dtype.kind == "b" else float).mask(gaps)

    def _column(self, vector: RObject) -> pd.Series:
        classes = self._attribute(vector, "class")
        if "integer64" in classes:
            return _long_integers(vector.value)
        column = self._values(vector)
        if "factor" in classes:
            levels = pd.Series(self._attribute(vector, "levels"))
            known = pd.Categorical(levels, levels.dropna().unique(), ordered="ordered" in classes)
            return pd.Series(known.take(column.fillna(0).to_numpy(int) - 1, allow_fill=True))
        # haven keeps the values that an SPSS file declares missing.
        gone = column.isin(self._attribute(vector, "na_values"))
        if ends := self._attribute(vector, "na_range"):
            gone |= column.between(*ends)
        return column.mask(gone) if gone.any() else column

    def _value_labels(self, vector: RObject) -> dict[Any, str]:
        """Those of a column that haven read from Stata, SAS or SPSS."""
        codes = self.pairs(vector.attributes).get("labels")
        labelled = {"haven_labelled", "labelled"}.intersection(self._attribute(vector, "class"))
        if not labelled or _kind(codes) not in _VECTORS or not (names := self._attribute(codes, "names")):
            return {}
        return dict(zip(self._values(codes).tolist(), names, strict=True))

    def _time_scale(self, vector: RObject) -> TimeScale | None:
        classes = self._attribute(vector, "class")
        if "POSIXct" in classes:
            return TimeScale(SECOND, "1970-01-01", _known_zone(self._attribute(vector, "tzone")))
        return TimeScale(DAY, "1970-01-01") if "Date" in classes else None


def _known_zone(names: list[str]) -> str:
    """The zone in which to show the times, which are the same moments in any."""
    try:
        pd.Timestamp(0, tz=names[0] or "UTC")
    except (LookupError, ValueError, TypeError, OSError):
        return "UTC"
    return names[0] or "UTC"


def _long_integers(doubles: Any) -> pd.Series:
    """bit64 keeps each integer in the bytes of a double, and the smallest for NA."""
    values = np.ascontiguousarray(doubles, dtype=float).view(np.int64)
    gaps = values == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(values, gaps) if gaps.any() else values)

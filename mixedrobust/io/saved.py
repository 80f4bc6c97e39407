"""Saved fits: plain data that every later release must open. docs/saving.md describes the format."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from mixedrobust.arrays import Floats
from mixedrobust.errors import DataError
from mixedrobust.inference.fit import Fit
from mixedrobust.io.archive import Archive, write_archive
from mixedrobust.io.migration import migrated
from mixedrobust.io.state import (
    Saved,
    estimate_from_state,
    estimate_to_state,
    get_value,
    inference_from_state,
    inference_to_state,
    model_from_state,
    model_to_state,
    require,
)

FORMAT, VERSION = "mixedrobust fit", 4

_FOREIGN = "This is not a saved fit. Give a file that save() wrote; read_table() opens tables."


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    model, arrays = model_to_state(fit.model)
    estimate = estimate_to_state(fit.estimate, fit.model)
    document = {"format": FORMAT, "version": VERSION, "estimate": estimate, "model": model}
    document["inference"] = inference_to_state(fit.inference, arrays)
    try:
        _restore(document, arrays)
    except ValueError as error:
        raise DataError(f"This fit was not saved, because it could not be loaded again: {error}") from None
    write_archive(_checked(path), document, arrays)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    try:
        with _checked(path).open("rb") as file:
            return _read(file)
    except OSError as error:
        raise DataError(f"{path}: {error.strerror or error}. Give the path of a saved fit.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _checked(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A saved fit needs the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def _read(file: BinaryIO) -> Fit:
    if file.read(2) != b"PK":
        raise DataError(_FOREIGN)
    try:
        archive = Archive(file)
        document = archive.document()
        _check_format(document)
        return _restore(migrated(document), archive.arrays())
    except DataError:
        raise
    except MemoryError:
        raise DataError("There is not enough free memory to open this fit.") from None
    except Exception as error:  # damage can show itself in any way
        raise DataError(
            f"This saved fit is damaged ({_fault(error)}). Copy the file again, or save the fit again."
        ) from None


def _fault(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"it lacks {error}"
    if isinstance(error, zipfile.BadZipFile | EOFError):
        return "it is cut short or fails its checksums"
    return str(error).rstrip(".")


def _check_format(document: object) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(_FOREIGN)
    version = get_value(document, "version", int)
    require(version >= 1, f"there is no version {version}")
    if version > VERSION:
        raise DataError(
            f"This fit was saved by a newer mixedrobust, in format version {version}; this one reads up to "
            f"version {VERSION}. Upgrade mixedrobust to open it."
        )


def _restore(document: Saved, arrays: Mapping[str, Floats]) -> Fit:
    model = model_from_state(document["model"], arrays)
    estimate = estimate_from_state(document["estimate"], model)
    return Fit(model, estimate, inference_from_state(document["inference"], arrays, model))

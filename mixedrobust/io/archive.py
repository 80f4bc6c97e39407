"""A zip of one JSON document and plain arrays, whose sizes are checked before anything is unpacked."""

import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import IO, Any, NoReturn

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from mixedrobust.errors import DataError
from mixedrobust.io.atomic import atomic_write

MAX_UNPACKED = 4 * 2**30  # bytes
MAX_DOCUMENT = 256 * 2**20

_DOCUMENT, _ARRAYS, _SUFFIX = "fit.json", "arrays/", ".npy"
_PLAIN_KINDS = "biufcmMSU"
_HEADER_ROOM = 256  # more than the .npy header of any plain matrix
_BEST_DEFLATION = 1032  # the ratio that deflate cannot pass


def write_archive(
    path: str | os.PathLike[str], document: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> None:
    text = json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
    _check_limits(len(text), len(text) + sum(array.nbytes + _HEADER_ROOM for array in arrays.values()))
    for array in arrays.values():
        if not _is_plain(array.dtype):
            raise DataError(f"Values of type {array.dtype} cannot be saved. Convert them to numbers or text.")
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_DOCUMENT, "w") as member:
            member.write(text)
        for name, array in arrays.items():
            with archive.open(_ARRAYS + name + _SUFFIX, "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


class Archive:
    """An archive to read. Damage shows as whatever zipfile, json or numpy raise."""

    def __init__(self, file: IO[bytes]) -> None:
        packed_bytes = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._members = {member.filename: member for member in self._zip.infolist()}
        self._unpacked_bytes = sum(member.file_size for member in self._members.values())
        self._most_unpacked_bytes = packed_bytes * _BEST_DEFLATION

    def document(self) -> Any:
        """The JSON document, or None if the zip has none."""
        member = self._members.get(_DOCUMENT)
        if member is None:
            return None
        _check_limits(member.file_size, self._unpacked_bytes)
        with self._open(member) as file:
            # Without a count, zipfile inflates far past the declared size before it cuts the data off.
            return json.loads(file.read(member.file_size), parse_constant=_refuse_constant)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Every array, by the name that it was saved under."""
        _check_limits(0, self._unpacked_bytes)
        return {
            name.removeprefix(_ARRAYS).removesuffix(_SUFFIX): self._array(member)
            for name, member in self._members.items()
            if name.startswith(_ARRAYS) and name.endswith(_SUFFIX)
        }

    def _open(self, member: zipfile.ZipInfo) -> IO[bytes]:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{member.filename} is packed by an unknown method")
        if self._unpacked_bytes > self._most_unpacked_bytes:
            raise ValueError("it declares more data than it can hold")
        return self._zip.open(member)

    def _array(self, member: zipfile.ZipInfo) -> NDArray[Any]:
        """The member's array, once its header is known to be plain and to match its size."""
        with self._open(member) as file:
            if npy.read_magic(file) != (1, 0):
                raise ValueError(f"{member.filename} is not in version 1.0 of the .npy format")
            shape, _, dtype = npy.read_array_header_1_0(file)
            if not _is_plain(dtype):
                raise ValueError(f"{member.filename} is not a plain array")
            fills_member = file.tell() + math.prod(shape) * dtype.itemsize == member.file_size
            # An array without columns fills no bytes, however many rows it claims.
            if not fills_member or not all(0 <= length <= self._unpacked_bytes for length in shape):
                raise ValueError(f"the shape of {member.filename} does not match its size")
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)


def _is_plain(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in _PLAIN_KINDS and dtype.itemsize > 0


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")


def _check_limits(document_bytes: int, unpacked_bytes: int) -> None:
    for what, size, limit in (
        ("data", unpacked_bytes, MAX_UNPACKED),
        ("labels", document_bytes, MAX_DOCUMENT),
    ):
        if size > limit:
            raise DataError(
                f"The fit's {what} take {size / 2**20:,.0f} MiB unpacked, and the limit for a saved fit is "
                f"{limit / 2**20:,.0f} MiB. Save a fit to fewer rows or columns, or pickle one of your own."
            )

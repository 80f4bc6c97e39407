"""Atomic writes."""

import os

import pytest

from mixedrobust.errors import DataError
from mixedrobust.io.atomic import atomic_write


def test_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "fit"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert {entry.name: entry.read_bytes() for entry in tmp_path.iterdir()} == {"fit": b"old"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_replacement_follows_links_and_keeps_permissions(tmp_path):
    path, link = tmp_path / "fit", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777, link.is_symlink()) == (b"new", 0o600, True)


@pytest.mark.parametrize("name", ["absent/fit", "."])
def test_unwritable_place_is_named(tmp_path, name):
    with pytest.raises(DataError, match="Cannot write"), atomic_write(tmp_path / name):
        pass

"""Atomic writes and CSV for spreadsheets."""

import csv
import os

import pandas as pd
import pytest

from mixedrobust.errors import DataError
from mixedrobust.io.atomic import atomic_write
from mixedrobust.io.tables import write_csv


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


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_stays_text_and_numbers_stay_numbers(tmp_path, dtype):
    risky, safe = ["=1+1", "+a", "-2+3", "@x", " =1", "\t1"], ["-1.5", "Zürich", "a\r=1"]
    frame = pd.DataFrame({"=id": pd.Series(risky + safe, dtype=dtype), "y": -0.5}).set_axis([7] * 9)
    write_csv(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["'=id", "y"], *([cell, "-0.5"] for cell in ["'" + cell for cell in risky] + safe)]
    assert frame["=id"].tolist() == risky + safe

import io
import json
import pickle
import zipfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

import mixedrobust as mr
from mixedrobust.io import archive
from tests.fits import fitted

STORED = Path(__file__).with_name("stored_fits")
PARAMETERS, SPEC = ("estimate", "parameters"), ("model", "design", "spec")


def members_of(name):
    with zipfile.ZipFile(STORED / f"v1_{name}.fit") as stored:
        return {member: stored.read(member) for member in stored.namelist()}


def edited(name, keys, value):
    members = members_of(name)
    document = json.loads(members["fit.json"])
    reduce(getitem, keys[:-1], document)[keys[-1]] = value
    return members | {"fit.json": json.dumps(document)}


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def header_only(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return file.getvalue()


@pytest.fixture
def load(tmp_path):
    """Load a file of the given bytes, or a zip of the given members."""

    def write_and_load(content, declared=None):
        path = tmp_path / "fit"
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            with zipfile.ZipFile(path, "w") as file:
                for name, data in content.items():
                    file.writestr(name, data)
                for name, size in (declared or {}).items():
                    file.getinfo(name).file_size = size
        return mr.load(path)

    return write_and_load


@pytest.mark.parametrize("content", [b"", b"y,x\n1,2\n", pickle.dumps([1]), {"a": "b"}, {"fit.json": "[]"}])
def test_foreign_file_is_named_as_such(content, load):
    with pytest.raises(mr.DataError, match="not a saved fit"):
        load(content)


def test_missing_path_and_folder_are_refused(tmp_path):
    for path in (tmp_path / "absent", tmp_path, None):
        with pytest.raises(mr.DataError, match="path of a"):
            mr.load(path)
    with pytest.raises(mr.DataError, match="Cannot write"):
        fitted().save(tmp_path / "absent" / "fit")


def test_newer_version_asks_for_an_upgrade(load):
    with pytest.raises(mr.DataError, match=r"version 99.*Upgrade"):
        load({"fit.json": '{"format": "mixedrobust fit", "version": 99}'})


def test_cut_or_flipped_bytes_never_give_other_numbers(load):
    whole, rng = (STORED / "v1_masses.fit").read_bytes(), np.random.default_rng(0)
    expected = load(whole).fitted()
    for place in rng.integers(2, len(whole), 80):
        with pytest.raises(mr.DataError, match="damaged"):
            load(whole[:place])
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        try:
            found = load(bytes(flipped))
        except mr.DataError:
            continue
        assert found.fitted().equals(expected)  # the bit was in a date or another unused field


@pytest.mark.parametrize(
    ("name", "keys", "value"),
    [
        ("normal", ("version",), "1"),
        ("normal", ("estimate", "loglik"), "high"),
        ("normal", ("estimate", "loglik"), float("nan")),
        ("normal", ("estimate", "converged"), "no"),
        ("normal", (*PARAMETERS, "beta"), [1.0]),
        ("normal", (*PARAMETERS, "effects"), []),
        ("normal", (*PARAMETERS, "effects", 0, "root"), [[1.0]]),
        ("normal", (*PARAMETERS, "effects", 0, "skew"), [1.0, 0.0]),
        ("normal", (*PARAMETERS, "error_df"), 4),
        ("normal", (*SPEC, "formula"), 5),
        ("normal", (*SPEC, "groupings", 0, "levels"), {"name": "Subject", "range": [0, 10**12, 1]}),
        ("normal", ("model", "family", "random", "name"), "cauchy"),
        ("normal", ("model", "controls", "method"), "magic"),
        ("factors", ("model", "family", "errors", "name"), "t"),
        ("continuous", ("model", "correlation"), None),
        ("continuous", (*PARAMETERS, "correlation"), [0.1]),
        ("continuous", (*PARAMETERS, "dispersion"), [0.1]),
        ("masses", (*PARAMETERS, "effects", 0, "weights", 0), 0.99),
        ("masses", ("model", "family", "random"), {"name": "normal", "arguments": {}}),
    ],
)
def test_inconsistent_document_is_refused(name, keys, value, load):
    with pytest.raises(mr.DataError, match="damaged"):
        load(edited(name, keys, value))


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (npy(np.zeros(179)), "wrong shape"),
        (npy(np.full(180, np.nan)), "not finite"),
        (npy(np.full(180, None)), "not a plain array"),
        (header_only((10**12,)), "does not match its size"),
        (header_only((10**12, 0)), "does not match its size"),
    ],
    ids=["short", "nan", "pickle", "huge", "hollow"],
)
def test_unfit_array_is_refused(content, fault, load):
    members = members_of("normal")
    y = json.loads(members["fit.json"])["model"]["design"]["y"]
    with pytest.raises(mr.DataError, match=fault):
        load(members | {f"arrays/{y}.npy": content})


@pytest.mark.parametrize(
    ("member", "size", "fault"),
    [
        ("arrays/design_0.npy", 2**40, "limit for a saved fit is 4,096 MiB"),
        ("fit.json", 2**30, "limit for a saved fit is 256 MiB"),
        ("arrays/design_0.npy", 2**30, "more data than it can hold"),
    ],
)
def test_declared_size_is_refused_before_unpacking(member, size, fault, load):
    with pytest.raises(mr.DataError, match=fault):
        load(members_of("normal"), declared={member: size})


@pytest.mark.parametrize("limit", ["MAX_UNPACKED", "MAX_DOCUMENT"])
def test_fit_past_a_limit_is_not_saved_and_the_old_file_stays(limit, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    path.write_text("old")
    monkeypatch.setattr(archive, limit, 1000)
    with pytest.raises(mr.DataError, match="limit"):
        fitted().save(path)
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    "source", ["I(Days.to_csv('made'))", "np.save('made', Days)", "I(open('made', 'w') + Days)", "mark(Days)"]
)
def test_loaded_formula_runs_only_listed_functions(source, load, tmp_path, monkeypatch):
    def mark(column):  # in the scope of the caller, where a formula from Python would find it
        Path("made").touch()
        return column

    monkeypatch.chdir(tmp_path)
    members = edited("normal", (*SPEC, "variables", 1, "source"), source)
    with pytest.raises(mr.FormulaError):
        load(members).predict(mr.datasets.load("sleepstudy"))
    loaded = load(edited("normal", (*SPEC, "formula"), f"Reaction ~ {source} + (1|Subject)"))
    with pytest.raises(mr.FormulaError):
        loaded.update()
    assert not Path("made").exists()

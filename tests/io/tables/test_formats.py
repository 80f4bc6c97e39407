import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from mixedrobust.errors import DataError
from mixedrobust.io.tables import formats

TEXT = b"y,g\n1,a\n2,b\n"
TABLE = {"y": [1, 2], "g": ["a", "b"]}


def zipped(content, *others):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("table.csv", "__MACOSX/._table.csv", *others):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


PACKERS = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])


@PACKERS
def test_compressed_files_are_read_unless_cut_short(read, pack):
    for content in (TEXT, pd.DataFrame(TABLE).to_parquet(), gzip.compress(TEXT)):
        assert read(pack(content)).to_dict("list") == TABLE
    with pytest.raises(DataError, match=r"cut short|no readable"):
        read(pack(TEXT)[:-9])


@PACKERS
def test_limit_on_the_unpacked_size(read, pack, monkeypatch):
    for name, value in {"MOST_UNPACKED_BYTES": 1000, "_KEPT_UNMEASURED": 100, "_BLOCK": 64}.items():
        monkeypatch.setattr(formats, name, value)
    assert read(pack(TEXT + b"3,c\n" * 200))["y"].sum() == 603
    with pytest.raises(DataError, match="more than the limit"):
        read(pack(TEXT + b"3,c\n" * 300))


REFUSED = {
    "holds 2 files": zipped(TEXT, "other.csv"),
    "OpenDocument": zipped(TEXT, "META-INF/manifest.xml"),
    "Zstandard": b"\x28\xb5\x2f\xfd" + TEXT,
    "tar archive": gzip.compress(tarfile.TarInfo("table.csv").tobuf() + TEXT),
    "pickle": pickle.dumps(TABLE),
    "Feather": written(pd.DataFrame(TABLE).to_feather),
    "JSON": pd.DataFrame(TABLE).to_json(orient="records", lines=True),
    "HTML": pd.DataFrame(TABLE).to_html(),
    "not a text file": np.random.default_rng(0).bytes(5000),
    "not a text": np.arange(55290, 56000, dtype="<u4").tobytes(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_other_files_are_refused_for_what_they_are(read, words):
    with pytest.raises(DataError, match=words):
        read(REFUSED[words])

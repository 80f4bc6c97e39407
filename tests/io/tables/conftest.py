import pytest

from mixedrobust.io.tables import read_table


@pytest.fixture
def read(tmp_path):
    """Read a file that holds the given text or bytes."""

    def write_and_read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read

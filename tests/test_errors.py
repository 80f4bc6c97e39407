import pytest

from mixedrobust.errors import DataError, DataWarning, warn


def test_messages_spell_out_control_characters():
    assert str(DataError("Zürich\x1b[2J")) == r"Zürich\x1b[2J"
    with pytest.warns(DataWarning, match=r"Zürich\\x1b"):
        warn("Zürich\x1b[2J", DataWarning)

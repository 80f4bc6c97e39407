import sys
from pathlib import Path
from types import ModuleType
from unittest import mock

import pytest

from mixedrobust.laws.response.registry import RESPONSES

SOURCE = Path(__file__).with_name("inverse_gaussian.py").read_text("utf-8")


@pytest.fixture
def define():
    """Runs the file of a new law with some text replaced, and afterwards forgets what it registered."""
    module = sys.modules["inverse_gaussian"] = ModuleType("inverse_gaussian")

    def run(old="", new=""):
        assert old in SOURCE
        exec(SOURCE.replace(old, new, 1), vars(module))
        return module

    with mock.patch.dict(RESPONSES):
        yield run
    del sys.modules["inverse_gaussian"]

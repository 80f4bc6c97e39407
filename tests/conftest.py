import sys

import pytest


@pytest.fixture(autouse=True)
def no_figures_left_open():
    """Some tests count the open figures, and any other test may have run before them."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

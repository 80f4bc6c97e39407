import sys

import pytest

# The checks that several integrators share explain their failures as tests do.
pytest.register_assert_rewrite("tests.integrators.fitted_models", "tests.integrators.grids")


@pytest.fixture(autouse=True)
def no_figures_left_open():
    """Some tests count the open figures, and any other test may have run before them."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

"""The laws of effects and errors, and which of them go together."""

# Each file registers its laws. This is the order in which they are listed.
from mixedrobust.laws.mixing import constant, gamma, slash, contaminated  # noqa: I001, F401
from mixedrobust.laws import masses  # noqa: F401

"""The package's errors and warnings."""

import os
import re
import sys
import warnings

# Control characters but the line end, marks that reorder or break lines, and what XML or UTF-8 forbids.
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that a label cannot steer whatever shows it."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


class MixedRobustError(ValueError):
    """Base of every error that the package raises on purpose."""

    def __str__(self) -> str:
        return printable(super().__str__())


class FormulaError(MixedRobustError):
    """The formula cannot be read or evaluated."""


class DataError(MixedRobustError):
    """The data, or a file, cannot be used as they are."""


class ModelError(MixedRobustError):
    """The model, or what is asked of it, is unknown or impossible."""


class DataWarning(UserWarning):
    """Rows or columns were left out."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a maximum."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)

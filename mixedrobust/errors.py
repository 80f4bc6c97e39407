"""The package's errors and warnings."""

import os
import sys
import warnings


class MixedRobustError(ValueError):
    """Base of every error that the package raises on purpose."""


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
    warnings.warn(message, category, stacklevel=level)

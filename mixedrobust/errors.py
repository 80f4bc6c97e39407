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
    """The base of every error that the package raises on purpose. It is a `ValueError`.

    Examples:
        >>> import mixedrobust as mr
        >>> issubclass(mr.DataError, mr.MixedRobustError)
        True
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class FormulaError(MixedRobustError):
    """The formula cannot be read or evaluated.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> mr.fit("distance ~ age + (1|Subject", data)
        Traceback (most recent call last):
        mixedrobust.errors.FormulaError: Unbalanced parentheses in 'distance ~ age + (1|Subject':...
    """


class DataError(MixedRobustError):
    """The data, or a file, cannot be used as they are.

    Examples:
        >>> import mixedrobust as mr
        >>> mr.load("absent.fit")
        Traceback (most recent call last):
        mixedrobust.errors.DataError: absent.fit: No such file or directory. Give the...
    """


class ModelError(MixedRobustError):
    """The model, or what is asked of it, is unknown or impossible.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> mr.fit("distance ~ age + (1|Subject)", data, errors="t", reml=True)
        Traceback (most recent call last):
        mixedrobust.errors.ModelError: REML is defined for normal models only, not...
    """


class DataWarning(UserWarning):
    """Rows or columns were left out, or were read in a way that you should check.

    Examples:
        >>> import mixedrobust as mr
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = mr.fit("FEV1 ~ ARMCD + (1|USUBJID)", mr.datasets.load("fev"))
        >>> caught[0].category.__name__, fit.nobs
        ('DataWarning', 537)
    """


class ConvergenceWarning(UserWarning):
    """A fit did not reach a maximum. The message says what to try.

    Examples:
        >>> import mixedrobust as mr
        >>> data = mr.datasets.load("orthodont")
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=mr.ConvergenceWarning):
        ...     fit = mr.fit("distance ~ age + (age|Subject)", data, errors="t", max_iter=1)
        >>> fit.converged
        False
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)

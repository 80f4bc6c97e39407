"""What the command shows: a report on stdout, and one plain line on stderr for each warning or error."""

import io
import os
import re
import sys
import warnings
from collections.abc import Callable

from mixedrobust._startup import raise_on_interrupt
from mixedrobust.errors import MixedRobustError, printable

_FAILED, _MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141

# The library's advice names Python's arguments.
_AS_FLAGS = {
    r"\b(allow_new_levels|population|joint|reml|pairwise)=True": r"--\1",
    r'\b(random|errors|family|link|scale|method|max_iter|adjust)="?([\w/-]+(?:\([a-z]+\))?)"?': r"--\1 \2",
    r"\b([Ss]et|Leave) (sheet|encoding|decimal|missing|delimiter|header_row)\b": r"\1 --\2",
    r"(?<![-\w])(header_row|max_iter)\b": r"--\1",
    r"^(starts|seed|tol|delimiter)(?= must| can)": r"--\1",
    r"^(at|versus|within|level)(?= must| names)|(?<=needs )versus|(?<=, or )versus": r"--\g<0>",
    r"at=\{'([^']*)': \[\.\.\.\]\}": r"--at \1=...",
    r"marginal_slopes\('([^']*)'\)": r"--slopes \1",
    r"(?<=levels with )marginal_means\(\)": "--means",
    r'\bzeros=("[^"]*")': r"--zeros \1",
    r"Make it an ordered categorical, or list them from the lowest up, as in .*": (
        "List them from the lowest up with --categories."
    ),
    r"\bn_jobs(?= must)": "--jobs",
    r"(?<=column in )labels|labels(?= names ')": "--labels",
    r", or None to estimate it| If it is in the index, use reset_index\(\)\.": "",
    r"ContinuousAR\('([^']*)'\)": r"--correlation continuous-ar --time \1",
}
_RENAMED = re.compile(r"--(allow_new_levels|max_iter|header_row)")


class UsageError(MixedRobustError):
    """The command's arguments do not go together."""


def exit_status(command: Callable[[], str]) -> int:
    """Run the command and print its report, with no traceback whatever happens."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        raise_on_interrupt(True)
        print(printable(_with_plain_warnings(command)), flush=True)
    except MixedRobustError as error:
        _tell("error", error)
        return _MISTAKE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        # Python would try the unwritten text again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        _tell("error", error)
        return _FAILED
    except MemoryError:
        _tell("error", "There is not enough memory. Use fewer rows or terms.")
        return _FAILED
    except Exception as error:
        _tell("internal error", f"{type(error).__name__}: {error}. Please report it, with the command.")
        return _FAILED
    finally:
        raise_on_interrupt(False)
    return 0


def _with_plain_warnings(command: Callable[[], str]) -> str:
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _tell("warning", message)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning)
        warnings.showwarning = show
        return command()


def _tell(kind: str, message: object) -> None:
    text = " ".join(str(message).splitlines())
    for pattern, flag in _AS_FLAGS.items():
        text = re.sub(pattern, flag, text)
    text = _RENAMED.sub(lambda match: match[0].replace("_", "-"), text)
    if sys.stderr is not None:  # print would fall back on stdout
        print(f"mixedrobust: {kind}: {printable(text)}", file=sys.stderr)

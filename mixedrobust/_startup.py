"""Ctrl-C while the command loads its libraries.

Python imports the whole package before it reaches the command's `main`, so the package imports this first.
"""

import os
import signal
import sys
import threading


def _is_the_command() -> bool:
    arguments = getattr(sys, "argv", None) or [""]
    # While `python -m` looks for its module, the module's name is in the original arguments alone.
    if arguments[0] == "-m":
        return sys.orig_argv[-len(arguments)] in ("mixedrobust", "-mmixedrobust")
    return os.path.basename(arguments[0]) in ("mixedrobust", "mixedrobust.exe")


_ENDS_AT_ONCE = (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
)


def raise_on_interrupt(raises: bool) -> None:
    """Whether Ctrl-C raises, so that unfinished files are removed, or ends the command at once.

    A program that merely imports the package keeps its own handling.
    """
    if _ENDS_AT_ONCE:
        signal.signal(signal.SIGINT, signal.default_int_handler if raises else signal.SIG_DFL)


raise_on_interrupt(False)

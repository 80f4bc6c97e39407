"""Fair timings: each side in a process of its own, warmed, run in turn, and only on a quiet machine.

Work on the same core doubles a fit's seconds, and work on its neighbour can all but double them again. So two
sides that are timed at different moments may differ fourfold for no reason of their own.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from statistics import median
from typing import NamedTuple

import psutil

MOST_OTHER_WORK = 0.1  # cores, on average
ATTEMPTS = 3
SHORT_RUN = 1.0  # seconds


class Run(NamedTuple):
    seconds: float
    loglik: float
    converged: bool = True
    megabytes: float | None = None  # the process's peak
    ratio: float = 1.0  # of its seconds to the peer's


def side_by_side(sides, rounds):
    """Each side's run, with its median seconds. A side is a context that yields a function of no arguments.

    The first is the peer, and a ratio is the median of those within the rounds. With five rounds or more,
    each side is also warmed on its own data.
    """
    with ExitStack() as stack:
        runners = {name: stack.enter_context(side) for name, side in sides.items()}
        if rounds >= 5:
            runners = {name: _warmed(run) for name, run in runners.items()}
        runs = when_quiet(lambda: [_one_round(*runners.values()) for _ in range(rounds)])
    return {
        name: own[0]._replace(
            seconds=median(run.seconds for run in own), ratio=median(run.ratio for run in own)
        )
        for name, own in zip(sides, zip(*runs, strict=True), strict=True)
    }


def _one_round(peer, *others):
    """A shared machine changes its pace every second or so. A quick peer thus runs just before each side."""
    runs = [base := peer()]
    for number, other in enumerate(others):
        base = peer() if number and base.seconds < SHORT_RUN else base
        runs.append((run := other())._replace(ratio=run.seconds / base.seconds))
    return runs


def _warmed(run):
    """The run after one that is not counted. A short one gets that every time, since the caches go cold.

    On 1,000 rows, lme4 takes half as long again if another process ran last, and our fits much the same time.
    """
    if run().seconds > SHORT_RUN:
        return run

    def second_run():
        run()
        return run()

    return second_run


def when_quiet(work):
    """What the work returns, from an attempt that had the machine to itself."""
    for _ in range(ATTEMPTS):
        if (load := other_work(lambda: time.sleep(1))[0]) <= MOST_OTHER_WORK:
            load, answer = other_work(work)
            if load <= MOST_OTHER_WORK:
                return answer
    sys.exit(f"Other work kept {load:.1f} cores busy, so these timings would mislead. Stop it and run again.")


def other_work(work):
    """How many cores other programs, or other virtual machines, kept busy during the work; and its answer."""

    def busy_seconds():
        machine, this = psutil.cpu_times(), psutil.Process()
        idle = machine.idle + getattr(machine, "iowait", 0)
        return sum(machine) - idle - sum(sum(each.cpu_times()[:4]) for each in (this, *this.children(True)))

    start, before = time.perf_counter(), busy_seconds()
    answer = work()
    # The kernel counts in hundredths of a second, which would swamp very short work.
    return (busy_seconds() - before) / max(time.perf_counter() - start, 1), answer


@contextmanager
def in_python(prepare, *arguments):
    """A side. `prepare(*arguments)` loads what is needed, and returns the work to time.

    That work returns the log-likelihood, and whether the fit converged.
    """
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        pool.submit(_prepare, prepare, arguments).result()
        yield lambda: pool.submit(_timed).result()


_prepared = []


def _prepare(prepare, arguments):
    _prepared.append(prepare(*arguments))


def _timed():
    start = time.perf_counter()
    loglik, converged = _prepared[0]()
    return Run(time.perf_counter() - start, loglik, converged, _peak_megabytes())


def _peak_megabytes():
    # The kernel's count for the process itself; getrusage would inherit the parent's peak.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

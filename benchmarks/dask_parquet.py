"""Fit Parquet files of ever more small groups on two local workers, and print times and peaks as Markdown.

python benchmarks/dask_parquet.py [--groups 100000 1000000] [--families normal row-t]

Then the last family is fitted to the fewest groups again, while a worker is killed.
"""

import argparse
import gc
import os
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster
from simulated import FORMULA, simulate

import mixedrobust as mr

GROUP_ROWS, FILE_GROUPS = 5, 50_000
FAMILIES = {
    "normal": {},
    "joint-t": {"random": "t", "errors": "t", "joint": True},
    "serial": {"correlation": mr.ContinuousAR("t")},
    "row-t": {"errors": "row-t"},
}


def write_file(number, n_groups, folder):
    first = number * FILE_GROUPS
    part = simulate(min(FILE_GROUPS, n_groups - first), seed=number, rows=(GROUP_ROWS, GROUP_ROWS))
    part.assign(id=part["id"] + first).to_parquet(folder / f"part-{number:05}.parquet", index=False)


def write_files(client, folder, n_groups):
    """On the workers, so that the client's memory is that of the fits alone."""
    folder.mkdir()
    numbers = range(-(-n_groups // FILE_GROUPS))
    client.gather(client.map(write_file, numbers, n_groups=n_groups, folder=folder))


@contextmanager
def peaks(pids):
    """Yields each process's highest resident memory so far, in MB, sampled 50 times a second."""
    processes, highest, done = [psutil.Process(pid) for pid in pids], np.zeros(len(pids)), threading.Event()

    def watch():
        while not done.wait(0.02):
            np.maximum(highest, [process.memory_info().rss / 1e6 for process in processes], out=highest)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield highest
    finally:
        done.set()
        watcher.join()


def fitted(folder, family):
    fit = mr.fit(FORMULA, dd.read_parquet(folder), **FAMILIES[family])
    if not fit.converged:
        raise SystemExit(f"The {family} fit did not converge.")
    return fit.loglik, fit.tidy("all")


def cpu_seconds(client):
    return time.process_time() + sum(client.run(time.process_time).values())


def measure(client, folder, family):
    workers = client.run(os.getpid)
    with peaks([os.getpid(), *workers.values()]) as highest:
        start, used = time.perf_counter(), cpu_seconds(client)
        found = fitted(folder, family)
        seconds, used = time.perf_counter() - start, cpu_seconds(client) - used
    if client.run(os.getpid) != workers:
        raise SystemExit("A worker ran out of memory.")
    figures = " | ".join(f"{each:,.0f}" for each in (seconds, used, highest[1:].max(), highest[0]))
    print(f"| {int(folder.name):,} | {family} | {figures} |", flush=True)
    return found


@contextmanager
def losing_a_worker(client):
    """Kill one, a second after the workers hold their parts."""
    worker, done = psutil.Process(next(iter(client.run(os.getpid).values()))), threading.Event()

    def strike():
        while not done.wait(0.05):
            if any(str(key).startswith("_part-") for keys in client.has_what().values() for key in keys):
                return done.wait(1) or worker.kill()

    striker = threading.Thread(target=strike)
    striker.start()
    try:
        yield
    finally:
        done.set()
        striker.join()
    if worker.is_running():
        raise SystemExit("The fit ended before the worker was killed. Use more groups.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--groups", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=["normal"])
    arguments = parser.parse_args()
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(local_directory=scratch, **settings) as cluster,
        Client(cluster) as client,
    ):
        print("| Groups | Family | Seconds | CPU seconds | Worker's peak (MB) | Client's peak (MB) |")
        print("|---:|---|---:|---:|---:|---:|")
        folders, found = [Path(scratch, str(n_groups)) for n_groups in sorted(arguments.groups)], {}
        for folder in folders:
            write_files(client, folder, int(folder.name))
            for family in arguments.families:
                found[folder, family] = measure(client, folder, family)
                gc.collect()  # a fit that is gone frees its parts
        with losing_a_worker(client):
            loglik, table = fitted(folders[0], family)
        intact, before = found[folders[0], family]
        moved = ((table["estimate"] - before["estimate"]) / before["std_error"]).abs().max()
        widened = (table["std_error"] / before["std_error"] - 1).abs().max()
        print(
            f"\nWith a worker killed, the {family} fit's log-likelihood changes by "
            f"{abs(loglik - intact):.1g}, "
            f"its estimates by {moved:.1g} standard errors, and those by {widened:.1g} of themselves."
        )


if __name__ == "__main__":
    main()

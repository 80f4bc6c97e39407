"""Fit Parquet data that are larger than the workers' memory, and print the times and peaks as Markdown.

python benchmarks/dask_parquet.py [--rows 2000000] [--spread]
"""

import argparse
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

GROUP_ROWS, FILE_ROWS = 100, 250_000
FAMILIES = {"normal": {}, "joint t": {"random": "t", "errors": "t", "joint": True}}


def write_files(folder, n_rows, spread):
    """Write one file at a time. Returns the data's size as one pandas frame, in bytes."""
    size, n_groups, at_once = 0, n_rows // GROUP_ROWS, FILE_ROWS // GROUP_ROWS
    for number, first in enumerate(range(0, n_groups, at_once)):
        part = simulate(min(at_once, n_groups - first), seed=number, rows=(GROUP_ROWS, GROUP_ROWS))
        part["id"] += first
        size += part.memory_usage(deep=True).sum()
        part.to_parquet(folder / f"part-{number:05}.parquet", index=False)
    if spread:
        deal_rows(folder)
    return size


def deal_rows(folder):
    """Rewrite the files so that each holds a few rows of every group."""
    import pyarrow.parquet as pq

    files = sorted(folder.iterdir())
    schema = pq.read_schema(files[0])
    writers = [pq.ParquetWriter(file.with_stem(f"dealt-{file.stem}"), schema) for file in files]
    for file in files:
        table = pq.read_table(file)
        for number, writer in enumerate(writers):
            writer.write_table(table.take(np.arange(number, len(table), len(writers))))
        file.unlink()
    for writer in writers:
        writer.close()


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


def measure(client, folder, name, options):
    workers = client.run(os.getpid)
    with peaks([os.getpid(), *workers.values()]) as highest:
        start = time.perf_counter()
        fit = mr.fit(FORMULA, dd.read_parquet(folder), **options)
        fit.tidy()
        seconds = time.perf_counter() - start
    if not fit.converged or client.run(os.getpid) != workers:
        raise SystemExit(f"The {name} fit did not converge, or a worker ran out of memory.")
    print(f"| {name} | {seconds:.1f} | {highest[1:].max():.0f} | {highest[0]:.0f} | {fit.loglik:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--memory", type=int, default=600, help="each worker's limit in MB")
    parser.add_argument("--spread", action="store_true", help="put rows of every group into every file")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "data")
        folder.mkdir()
        size = write_files(folder, arguments.rows, arguments.spread)
        print(
            f"{arguments.rows:,} rows in {arguments.rows // GROUP_ROWS:,} groups take {size / 1e6:.0f} MB in "
            f"memory. Each of two workers may use {arguments.memory} MB.\n"
        )
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=arguments.memory * 10**6,
            local_directory=scratch,
            host="127.0.0.1",
            dashboard_address=None,
        )
        with cluster, Client(cluster) as client:
            print("| Family | Seconds | Worker's peak (MB) | Client's peak (MB) | Log-likelihood |")
            print("|---|---:|---:|---:|---:|")
            for name, options in FAMILIES.items():
                measure(client, folder, name, options)


if __name__ == "__main__":
    main()

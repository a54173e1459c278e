"""The second half of the pipeline: run one task for each partition, and write what they make."""

import contextlib
import functools
import secrets
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from obikmer_store.arrays import Array, Packed
from obikmer_store.pipeline import cluster, threads
from obikmer_store.pipeline.resources import Resources
from obikmer_store.pipeline.scratch import Shelf
from obikmer_store.store.records import Entry
from obikmer_store.store.segments import SegmentWriter
from obikmer_store.store.transaction import Transaction


class Job(Protocol):
    """The work of all partitions. It has no effect but its result, so it may be repeated."""

    @property
    def room(self) -> int:
        """A task keeps within twice this many bytes."""

    @property
    def n_totals(self) -> int: ...

    def entries(self, partition: int, totals: Array) -> Iterator[Entry]:
        """The partition's new layers and blocks. Adds its k-mers and counts by genome to `totals`."""

    def for_worker(self, partitions: range) -> "Job": ...


class Written(NamedTuple):
    entries: list[Entry]
    totals: Array


def _run_task(job: Job, tmp_dir: str | None, partition: int) -> Written:
    result = Written([], np.zeros((job.n_totals, 2), np.int64))
    with Shelf(tmp_dir, job.room // 8) as shelf:
        for entry in job.entries(partition, result.totals):
            for name, array in entry.arrays.items():
                if isinstance(array, Packed):
                    entry.arrays[name] = Packed(shelf.keep(array.data), array.bits)
            result.entries.append(entry)
    return result


def _write_in_order(
    job: Job, partitions: range, writer: SegmentWriter, tmp_dir: str | None, n_workers: int
) -> Generator[Written, None, None]:
    with writer, threads.Pool(n_workers) as pool:
        for result in pool.map(functools.partial(_run_task, job, tmp_dir), partitions):
            yield Written([writer.place(entry) for entry in result.entries], result.totals)


def _write_on_worker(job: Job, partitions: range, folder: Path, prefix: str, tmp_dir: str | None) -> Written:
    """Each attempt writes files of its own. Those of a lost attempt are swept after the commit."""
    writer = SegmentWriter(folder, f"{prefix}-{secrets.token_hex(8)}")
    results = list(_write_in_order(job, partitions, writer, tmp_dir, 1))
    return Written(
        [entry for result in results for entry in result.entries], np.sum([r.totals for r in results], axis=0)
    )


def write_partitions(
    job: Job, n_partitions: int, transaction: Transaction, resources: Resources, held: int = 0
) -> Written:
    """Segments are written in partition order, so their bytes do not depend on the number of threads."""
    folder, prefix = transaction.segment_folder, transaction.prefix
    if resources.scheduler is None:
        n_tasks, n_workers = n_partitions, resources.workers(2 * job.room, held)
        results = _write_in_order(
            job, range(n_partitions), SegmentWriter(folder, prefix), resources.tmp_dir, n_workers
        )
    else:
        parts = threads.split_range(n_partitions, cluster.MAX_TASKS)
        tasks = [
            functools.partial(_write_on_worker, job.for_worker(part), part, folder, prefix, resources.tmp_dir)
            for part in parts
        ]
        n_tasks, results = len(tasks), cluster.run(resources.scheduler, tasks)
    written = Written([], np.zeros((job.n_totals, 2), np.int64))
    with contextlib.closing(results):  # so that no task outlives a failure
        for done, result in enumerate(results, 1):
            written.entries.extend(result.entries)
            written.totals[:] += result.totals
            resources.report("Building", done, n_tasks)
    return written

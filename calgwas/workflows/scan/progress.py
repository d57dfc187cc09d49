"""Filling a part, task by task, from where an interrupted run stopped. Scans and gene tests both do it here."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from calgwas.gwas.method import Method
from calgwas.io.results.parts import Entry, Part, Texts, start_part
from calgwas.workflows.runtime.journal import Journal, duration
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.runtime.scheduler import TASKS_PER_THREAD
from calgwas.workflows.summary.fold import Folder

LONG_SECONDS = 300


class Tasks(Protocol):
    def __len__(self) -> int: ...

    @property
    def before(self) -> NDArray:
        """How many variants lie before each task, and after the last."""

    def tasks(self, first: int) -> Iterator[tuple[Any, ...]]:
        """The arguments of each, from this one on."""


class Work(NamedTuple):
    plan: Tasks
    function: Callable[..., tuple[Entry, Texts]]
    shared: Any  # its first argument
    method: Method


def write_part(
    folder: Path, description: dict[str, Any], headers: list[bytes], work: Work, start: float, run: Run
) -> tuple[Part, list[Entry]]:
    """`start` is when the scan began, by `time.perf_counter`."""
    entries, journal = Folder(run.journal.record.loci), run.journal
    part = start_part(folder, description | {"n_entries": 1 + len(work.plan)}, entries.add)
    if entries.count > 1:
        journal.info(f"Resuming: {entries.count - 1:,} of {len(work.plan):,} chunks were finished before.")
    elif not entries.count:
        entries.add(entry := Entry.of(headers, None))
        part.append(entry, headers)
    with journal.stage("scan"):
        total = _run_tasks(work, part, entries, start, run)
    journal.record.variants_per_second = round(total / (time.perf_counter() - start))
    return part, entries.entries()


def _run_tasks(work: Work, part: Part, entries: Folder, start: float, run: Run) -> int:
    """Those that the part lacks. Returns the number of their variants."""
    plan, shared, first = work.plan, run.runner.share(work.shared), entries.count - 1
    done, tasks = plan.before[first:] - plan.before[first], ((shared, *task) for task in plan.tasks(first))
    total = int(done[-1])
    for count, (entry, texts) in enumerate(run.runner.map(work.function, tasks)):
        if count == TASKS_PER_THREAD * run.threads:
            ahead = (done[count + 1] - done[count]) * TASKS_PER_THREAD // 2 * run.threads  # finished, but not yet seen
            _forecast(time.perf_counter() - start, int(done[count] + ahead), total, work.method, run.journal)
        part.append(entry, texts)
        entries.add(entry)
        run.journal.listener.progress("Scanning variants", int(done[count + 1]), total)
    return total


def _forecast(seconds: float, done: int, total: int, method: Method, journal: Journal) -> None:
    if (left := seconds * (total - done) / done) > LONG_SECONDS or (method.is_slow and left > 0):
        journal.info(f"The rest of the scan will take about {duration(left)}.")

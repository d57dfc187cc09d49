"""What every command has: its lock, its log, its runner, and at the end its run.json."""

import json
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, locked, private_paths, refuse_to_replace, scratch_folder, with_suffix
from calgwas.kernels.compile import when_compiling
from calgwas.workflows.options import Running
from calgwas.workflows.runtime.journal import Journal, Listener, counted
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.runtime.resources import MIB, available_memory, available_threads, peak_memory
from calgwas.workflows.runtime.scheduler import Runner, start_runner

LIBRARIES_MIB = 300  # Python, numba, polars and the rest, before any data
FITTING = ("fit", "assoc")
SCANNING = ("assoc", "scan", "genes", "qtl", "finemap")
HELPER_MIB = 600  # of a process that compiles
COMPILING = "Compiling kernels for this processor. That can take a minute, and later runs will not repeat it."


@dataclass(frozen=True)
class Run:
    journal: Journal
    runner: Runner
    threads: int
    memory: int  # MiB
    on_cluster: bool
    scratch: Path  # a folder that lasts as long as the run, made by whoever needs it

    def need_memory(self, task: str, here: float, with_the_tasks: float) -> None:
        """Stop now if the bytes that a task will hold do not fit. A cluster's workers hold the second figure."""
        needed = LIBRARIES_MIB + round((here + (0 if self.on_cluster else with_the_tasks)) / MIB)
        self.journal.record.memory_needed_mib = max(needed, self.journal.record.memory_needed_mib)
        if needed > self.memory:
            raise CalgwasError(
                f"{task} needs about {needed:,} MiB, and has {self.memory:,} MiB. Raise --memory or the job's limit, "
                "or use fewer --threads, traits or variants."
            )


def _tells_of_a_fit(log: Path) -> bool:
    """Such a log is the only account of OUT.fit, so the commands that use that fit add to it."""
    with suppress(OSError):
        if log.is_file():
            with log.open(errors="replace") as text:
                return bool(re.match(rf"calgwas \S+ ({'|'.join(FITTING)}),", text.readline(200)))
    return False


@contextmanager
def _compiling(listener: Listener, helped: bool) -> Iterator[None]:
    with ExitStack() as stack:

        def begin() -> None:
            listener.info(COMPILING)
            if helped:
                from calgwas.workflows.runtime.ahead import start_compiling

                if helper := start_compiling():
                    stack.callback(helper.wait)
                    stack.callback(helper.kill)

        with when_compiling(begin):
            yield


@contextmanager
def start_run(
    command: str,
    out: str,
    running: Running,
    listener: Listener,
    reads: Sequence[str | Path] = (),
    writes: Sequence[Path] = (),
    **options: Any,
) -> Iterator[Run]:
    """Nothing that it `writes` may replace what it `reads`. `options` are the dataclasses that describe the request."""
    refuse_to_replace([with_suffix(out, ".log"), with_suffix(out, ".json"), *private_paths(out), *writes], reads)
    start = time.perf_counter()
    threads, memory = running.threads or available_threads(), running.memory or available_memory()
    with locked(out):
        log = with_suffix(out, ".log")
        journal = Journal(listener, log, append=command not in FITTING and _tells_of_a_fit(log))
        described = {name: asdict(value) for name, value in {**options, "running": running}.items() if value}
        record = journal.record
        record.version, record.command, record.options = __version__, command, described
        record.command_line, record.date = listener.command_line, datetime.now().astimezone().isoformat("T", "seconds")
        journal.info(f"calgwas {__version__} {command}, on {running.scheduler or counted(threads, 'thread')}")
        journal.write(f"Options: {json.dumps(described)}")
        try:
            with (
                _compiling(listener, helped=command in SCANNING and threads > 1 and memory > 3 * HELPER_MIB),
                scratch_folder(out) as scratch,
                start_runner(running.scheduler, threads) as runner,
            ):
                yield Run(journal, runner, threads, memory, running.scheduler is not None, scratch)
        except CalgwasError as error:
            with suppress(CalgwasError):
                journal.write(f"Error: {error}")
            raise
        journal.seconds["total"] = time.perf_counter() - start
        record.seconds = {stage: round(seconds, 3) for stage, seconds in journal.seconds.items()}
        record.peak_memory_mib = peak_memory()
        with atomic(with_suffix(out, ".json")) as temporary:
            temporary.write_text(json.dumps(to_json(record), indent=1) + "\n")
        journal.info(f"Wrote {out}.log and {out}.json.")
        journal.info(f"Done in {journal.seconds['total']:.1f} s.")

"""`calgwas convert`: write a fileset as a compressed zarr store."""

from contextlib import ExitStack

import numpy as np

from calgwas.errors import CalgwasError
from calgwas.io.atomic import locked
from calgwas.io.store import StoreCalls, is_url, write_store
from calgwas.workflows.dataset import Block, open_dataset
from calgwas.workflows.journal import Journal, Listener
from calgwas.workflows.options import Running, Source
from calgwas.workflows.resources import available_threads
from calgwas.workflows.runner import start_runner


def convert_command(source: Source, out: str, chunk: int | None, running: Running, listener: Listener) -> None:
    if len(source.paths) > 1:
        raise CalgwasError("convert takes one fileset at a time.")
    journal, out = Journal(listener), out.rstrip("/")
    with ExitStack() as stack:
        if not is_url(out):
            stack.enter_context(locked(out))
        runner = stack.enter_context(start_runner(running.scheduler, running.threads or available_threads()))
        fileset = open_dataset(source, journal).filesets[0]
        total = len(fileset.variants)

        def fill(target: StoreCalls) -> list[str]:
            starts, hashes = range(0, total, target.chunk), []
            blocks = (
                Block(fileset.calls, 0, 0, np.arange(start, min(start + target.chunk, total))) for start in starts
            )
            for digest in runner.map(_copy, ((block, target) for block in blocks)):
                hashes.append(digest)
                listener.progress("Converting variants", min(len(hashes) * target.chunk, total), total)
            return hashes

        write_store(out, fileset, chunk or fileset.calls.chunk, fill)
    journal.info(f"Wrote {out}.")


def _copy(block: Block, target: StoreCalls) -> str:
    return target.write(int(block.rows[0]), block.read()[:, : -(-target.n_samples // 4)])

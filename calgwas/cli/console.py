"""Showing a run: a progress bar on a terminal, plain lines in a batch log."""

import sys
import time
from typing import Any

import click

from calgwas.workflows.journal import Listener

SECONDS_BETWEEN_LINES = 30


class Console(Listener):
    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.bar: Any = None
        self.last_line = time.monotonic()

    def info(self, text: str) -> None:
        if not self.quiet:
            self.close()
            click.echo(text)

    def warn(self, text: str) -> None:
        self.close()
        click.echo(f"Warning: {text}", err=True)

    def progress(self, task: str, done: int, total: int) -> None:
        if self.quiet:
            return
        if done >= total:
            self.close()
        elif sys.stderr.isatty():
            self._draw(task, done, total)
        elif time.monotonic() - self.last_line > SECONDS_BETWEEN_LINES:
            self.last_line = time.monotonic()
            click.echo(f"{task}: {done:,} of {total:,}")

    def _draw(self, task: str, done: int, total: int) -> None:
        if self.bar is None:
            from rich import console, progress

            self.bar = progress.Progress(console=console.Console(stderr=True), transient=True)
            self.bar.add_task(task)
            self.bar.start()
        self.bar.update(self.bar.task_ids[0], description=task, completed=done, total=total)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.stop()
            self.bar = None

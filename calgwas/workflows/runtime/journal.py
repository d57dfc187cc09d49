"""What a run says and measures: the log, and the record that becomes run.json."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from calgwas.io.atomic import writing
from calgwas.workflows.runtime.record import RunRecord

MOST_SHOWN = 24  # traits, and warnings


class Listener:
    """Hears a run as it goes. This one is silent."""

    command_line = ""  # that started the run

    def info(self, text: str) -> None:
        """A line of the log."""

    def warn(self, text: str) -> None:
        """Something that the user should know before trusting the result."""

    def progress(self, task: str, done: int, total: int) -> None:
        """How far a long task is."""


def printable(text: str) -> str:
    """Users' names may hold control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: f"\\x{ord(match[0]):02x}", text)


class Journal:
    def __init__(self, listener: Listener, log: Path | None = None, append: bool = False) -> None:
        self.listener, self.log, self.mode = listener, log, "a" if append else "w"
        self.record = RunRecord.blank()
        self.warnings = self.record.warnings
        self._warned: set[str] = set()
        self.seconds: dict[str, float] = {}

    def write(self, text: str) -> None:
        if self.log is not None:
            with writing(self.log), self.log.open(self.mode, encoding="utf-8", errors="backslashreplace") as log:
                print(printable(text), file=log)
            self.mode = "a"

    def info(self, text: str) -> None:
        self.write(text)
        self.listener.info(printable(text))

    def of_traits(self, text: str) -> None:
        """A line about one trait. With many, only the log has it."""
        (self.info if len(self.record.traits) <= MOST_SHOWN else self.write)(text)

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self.warnings.append(text)
            self.write(f"Warning: {text}")
            if len(self.warnings) <= MOST_SHOWN or self.log is None:
                self.listener.warn(printable(text))
            elif len(self.warnings) == MOST_SHOWN + 1:
                self.listener.warn(printable(f"there are more warnings, in {self.log}."))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start


def duration(seconds: float) -> str:
    unit, name = next(
        (unit, name)
        for unit, name in ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
        if seconds >= 2 * unit or unit == 1
    )
    return f"{max(seconds / unit, 2):,.0f} {name}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """'1 case', or '1,200 cases'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def itemise(counts: dict[str, int]) -> str:
    """'3 by --keep, 1 by --mind', or 'none'."""
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count) or "none"

"""Outputs that appear whole or not at all, and that one run owns."""

import errno
import fcntl
import os
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from calgwas.errors import CalgwasError


def with_suffix(prefix: str | Path, suffix: str) -> Path:
    """Append to a prefix, which may have dots of its own."""
    return Path(f"{prefix}{suffix}")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Name the file in an error such as a full disk."""
    try:
        yield
    except OSError as error:
        raise CalgwasError(f"cannot write {path}: {error.strerror or error}.") from error


def refuse_to_replace(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    """Stop if writing an output would destroy an input: under any of its names, or inside a folder that is replaced."""

    def identity(path: Path) -> tuple[int, int] | None:
        try:
            found = path.stat()
        except (OSError, ValueError):
            return None
        return (found.st_dev, found.st_ino) if stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode) else None

    held = {}
    for path in filter(identity, map(Path, inputs)):
        for place in (path, *path.resolve().parents, *path.parent.resolve().parents, path.parent):
            held[identity(place)] = path
    for output in outputs:
        for place in (output, _hidden(output, "tmp"), _hidden(output, "old")):
            if (key := identity(place)) is not None and key in held:
                raise CalgwasError(f"writing {output} would destroy the input {held[key]}. Choose another --out.")


def _hidden(prefix: str | Path, ending: str) -> Path:
    return Path(prefix).parent / f".{Path(prefix).name}.{ending}"


def private_paths(prefix: str | Path) -> list[Path]:
    """What `locked` and `scratch_folder` write."""
    return [_hidden(prefix, "lock"), _hidden(prefix, "scratch")]


def hasten(file: IO[bytes], start: int = 0) -> None:
    """The disk starts now, and the last sync has little to wait for."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(file.fileno(), start, 0, os.POSIX_FADV_DONTNEED)


def sync(path: Path) -> None:
    """Wait for the disk, which may only now say that it is full."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as written:
                os.fsync(written)


def publish(finished: Path, path: Path) -> None:
    """Rename a finished file or folder, over an earlier one."""
    sync(finished)
    earlier = _hidden(path, "old")
    if finished.is_dir() and path.is_dir():
        remove(earlier)
        path.rename(earlier)
    finished.replace(path)
    remove(earlier)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a temporary path for a file or a folder, which takes the name `path` if the block succeeds.

    The caller holds the output's lock. The temporary name is always the same, so a killed run leaves no litter.
    """
    temporary = _hidden(path, "tmp")
    with writing(path):
        remove(temporary)
        try:
            yield temporary
            publish(temporary, path)
        finally:
            remove(temporary)


@contextmanager
def scratch_folder(prefix: str | Path) -> Iterator[Path]:
    """It lies beside the outputs, where a cluster's workers can read it. The caller holds the lock."""
    folder = _hidden(prefix, "scratch")
    remove(folder)
    try:
        yield folder
    finally:
        remove(folder)


@contextmanager
def locked(prefix: str | Path) -> Iterator[None]:
    """Own an output prefix. The system frees the lock of a run that is killed."""
    if not Path(prefix).name or str(prefix).endswith("/"):
        raise CalgwasError(f"--out '{prefix}' is a folder. Give a prefix for the files, such as {Path(prefix, 'run')}.")
    path = _hidden(prefix, "lock")
    with writing(prefix):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            taken = not path.exists() or not os.path.samestat(path.stat(), os.fstat(lock.fileno()))
        except OSError as error:  # some cluster file systems have no locks, and the run goes on without
            taken = error.errno in (errno.EAGAIN, errno.EACCES, errno.ENOENT)
        if taken:
            raise CalgwasError(f"another run is writing to {prefix}. Wait for it, or choose another --out.")
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()

"""Opening input files, and recognising them again."""

import hashlib
import importlib
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, Any

from calgwas.errors import CalgwasError

WHOLE_HASH_BYTES = 1 << 26
HASHED_AT_ONCE = 1 << 20
SAMPLED_PLACES = 64
MOST_UNPACKED_BYTES = 1 << 30


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise CalgwasError(f"{path} does not exist.") from error
    except OSError as error:
        raise CalgwasError(f"cannot read {path}: {error.strerror or error}.") from error


@contextmanager
def damage(path: str | Path) -> Iterator[None]:
    """Name the file that a library fails to decode."""
    try:
        yield
    except (ValueError, RuntimeError, LookupError, TypeError, OSError, OverflowError) as error:
        raise CalgwasError(f"{path} is damaged: {str(error).strip().rstrip('.')}. Copy or make it again.") from error


def open_input(path: str | Path) -> IO[bytes]:
    """A pipe, as from <(…), can be read only once, so what it held is kept."""
    if Path(path).is_fifo():
        return io.BytesIO(_piped(str(path), Path(path).stat().st_ino))
    return Path(path).open("rb")


@cache
def _piped(path: str, inode: int) -> bytes:
    with Path(path).open("rb") as pipe:
        if len(content := pipe.read(MOST_UNPACKED_BYTES + 1)) > MOST_UNPACKED_BYTES:
            raise CalgwasError(f"{path} is a pipe of more than {MOST_UNPACKED_BYTES >> 30} GiB, the limit.")
    return content


def fingerprint(path: str | Path) -> str:
    """A hash of a file's size and content. A large file is sampled, so that a part need not read all of it."""
    with reading(path), open_input(path) as file:
        size = file.seek(0, 2)
        digest = hashlib.sha256(str(size).encode())
        length = size if size <= WHOLE_HASH_BYTES else 1 << 14
        for start in sorted({(size - length) * place // (SAMPLED_PLACES - 1) for place in range(SAMPLED_PLACES)}):
            file.seek(start)
            for at in range(0, length, HASHED_AT_ONCE):
                digest.update(file.read(min(HASHED_AT_ONCE, length - at)))
    return digest.hexdigest()[:32]


def change_times(paths: Iterable[str]) -> list[int]:
    """With the fingerprints, which only sample a large file, these tell a resumed run that its input changed."""
    return [Path(path).stat().st_mtime_ns for path in paths if Path(path).is_file()]


def check_version(path: str | Path, metadata: Any, kind: str, newest: int) -> None:
    """Every stored thing says what it is, and in which version of its format."""
    if not isinstance(metadata, dict) or metadata.get("format") != f"calgwas.{kind}":
        raise CalgwasError(f"{path} is not a calgwas {kind}.")
    if metadata.get("version") not in range(1, newest + 1):
        raise CalgwasError(
            f"{path} is a {kind} in format version {metadata.get('version')}, and this calgwas reads up to version "
            f"{newest}. Upgrade calgwas."
        )


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CalgwasError(
            f"{purpose} needs {module}, which is not installed. In your clone of calgwas, run: pip install '.[{extra}]'"
        ) from error

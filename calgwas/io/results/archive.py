"""Named arrays and their description in one file: a NumPy .npz, which has a checksum for each and holds no pickle."""

import io
import json
import math
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import count
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic
from calgwas.io.files import check_version, reading

NPY_1 = b"\x93NUMPY\1\0"


def write_archive(path: Path, kind: str, version: int, metadata: dict[str, Any], arrays: dict[str, NDArray]) -> None:
    text = json.dumps({"format": f"calgwas.{kind}", "version": version, **metadata})
    with atomic(path) as temporary, temporary.open("wb") as file:
        members: dict[str, Any] = {"metadata": np.frombuffer(text.encode(), np.uint8), **arrays}
        np.savez(file, **members)


@lru_cache(maxsize=256)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    """A scan reads many arrays of one shape, and NumPy takes longer over a header than over a row."""
    return np.lib.format.read_array_header_1_0(io.BytesIO(header))


class Archive:
    """Open for as long as it is held, so that a later run's file of the same name cannot take its place."""

    def __init__(self, path: Path, kind: str, newest: int) -> None:
        self.path, self.lock = path, Lock()
        with reading(path):
            file = path.open("rb")
            weakref.finalize(self, file.close)
            if file.read(2) != b"PK":
                raise CalgwasError(f"{path} is not a calgwas {kind}.")
        with self._damage():
            self.zip = zipfile.ZipFile(file)
            self.names = {name.removesuffix(".npy") for name in self.zip.namelist()}
            self.metadata = json.loads(self["metadata"].tobytes()) if "metadata" in self.names else {}
        check_version(path, self.metadata, kind, newest)

    @contextmanager
    def _damage(self) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, RuntimeError, OSError, zlib.error) as error:
            raise CalgwasError(f"{self.path} is cut or damaged ({error}). Make it again.") from error

    def __getitem__(self, name: str) -> NDArray:
        with self.lock, self._damage():
            content = self.zip.read(f"{name}.npy")  # whole, so that its checksum is checked
            if content[:8] != NPY_1:
                return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
            start = 10 + int.from_bytes(content[8:10], "little")
            shape, by_column, dtype = _layout(content[8:start])
            return (
                np.frombuffer(content, dtype, math.prod(shape), start)
                .copy()
                .reshape(shape, order="F" if by_column else "C")
            )

    def rows(self, name: str) -> "NDArray | StoredRows":
        """An array that `by_row` cut up, or that an earlier version kept whole."""
        if name in self.names:
            return self[name]
        return StoredRows(self, name, next(row for row in count() if f"{name}.{row}" not in self.names))


class StoredRows(Sequence[NDArray]):
    """Each row is read when it is asked for. Another process gets them all, since it may not see the file."""

    def __init__(self, archive: Archive, name: str, length: int) -> None:
        self.archive, self.name, self.length = archive, name, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, row: Any) -> Any:
        return self.archive[f"{self.name}.{range(self.length)[row]}"]

    def __reduce__(self) -> Any:
        return list, (list(self),)


def by_row(name: str, rows: Sequence[NDArray] | NDArray) -> dict[str, NDArray]:
    return {f"{name}.{index}": row for index, row in enumerate(rows)}


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, NDArray]]:
    archive = Archive(path, kind, newest)
    return archive.metadata, {name: archive[name] for name in archive.names - {"metadata"}}

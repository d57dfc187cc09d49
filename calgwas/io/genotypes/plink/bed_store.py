"""A .bed served in place as a zarr array: it is already variant-major, so a chunk is a range of its bytes."""

import json
import mmap
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import Store
from zarr.buffer.cpu import NDBuffer

from calgwas.errors import CalgwasError
from calgwas.io.files import reading


@dataclass(frozen=True)
class BedCalls:
    path: str
    offset: int  # of the first variant
    n_variants: int
    n_samples: int
    chunk: int
    dtype = "uint8"

    @property
    def width(self) -> int:
        return -(-self.n_samples // 4)

    def read(self, start: int, stop: int, out: NDArray) -> None:
        for at in range(start, stop, self.chunk):  # so that a long read never has more than two chunks mapped
            rows = out[at - start : at - start + self.chunk]
            bed_array(self).get_basic_selection(slice(at, at + len(rows)), out=(pending := _PendingCopies(rows)))
            for selection, piece in pending.copies:
                rows[selection] = piece


class _PendingCopies(NDBuffer):
    """zarr would copy on its one thread, for which every task would wait. Each task makes the copy itself instead."""

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self.copies: list[tuple[Any, NDArray]] = []

    def __setitem__(self, selection: Any, value: Any) -> None:
        self.copies.append((selection, value.as_numpy_array()))


@lru_cache(maxsize=64)
def bed_array(calls: BedCalls) -> zarr.Array:
    return zarr.open_array(BedStore(calls), mode="r", zarr_format=3)


class BedStore(Store):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, calls: BedCalls) -> None:
        super().__init__(read_only=True)
        self.calls, self.height = calls, min(calls.chunk, calls.n_variants)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BedStore) and other.calls == self.calls

    def _metadata(self) -> bytes:
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.calls.n_variants, self.calls.width],
            "data_type": "uint8",
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [self.height, self.calls.width]}},
            "chunk_key_encoding": {"name": "default"},
            "fill_value": 0,
            "codecs": [{"name": "bytes"}],
        }
        return json.dumps(metadata).encode()

    def _chunk(self, index: int) -> NDArray:
        """Each chunk has a map of its own, so a scan holds only the chunks that it is working on."""
        calls, size = self.calls, self.height * self.calls.width
        start, end = calls.offset + index * size, calls.offset + calls.n_variants * calls.width
        lead = start % mmap.ALLOCATIONGRANULARITY
        with reading(calls.path), Path(calls.path).open("rb") as file:
            if file.seek(0, 2) == end:
                if start + size <= end:  # zarr wants the last chunk padded
                    try:
                        mapped = mmap.mmap(file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=start - lead)
                        return np.frombuffer(mapped, np.uint8)[lead:]
                    except OSError:
                        pass  # some mounts refuse maps
                file.seek(start)
                if file.readinto((rows := np.zeros(size, np.uint8)).data) == min(size, end - start):
                    return rows
        raise CalgwasError(f"{calls.path} changed while it was being read.")

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key == "zarr.json":
            return prototype.buffer.from_bytes(self._metadata())
        return prototype.buffer.from_array_like(self._chunk(int(key.split("/")[1]))) if await self.exists(key) else None

    async def exists(self, key: str) -> bool:
        return key == "zarr.json" or key.startswith("c/")

    async def _unsupported(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("a .bed is read by whole chunks, and never written or listed")

    def _unlisted(self, prefix: str = "") -> AsyncIterator[str]:
        raise NotImplementedError("a .bed is not listed")

    get_partial_values = set = delete = _unsupported
    list = list_prefix = list_dir = _unlisted

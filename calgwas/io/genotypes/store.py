"""The compressed zarr store that `convert` writes. docs/formats.md describes it."""

import hashlib
import io
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import polars as pl
import zarr
from numpy.typing import NDArray
from zarr.buffer.cpu import NDBuffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, writing
from calgwas.io.files import check_version, damage
from calgwas.io.genotypes.fileset import Fileset, row_length
from calgwas.io.genotypes.kept import kept
from calgwas.io.genotypes.variant_list import IN_MEMORY, Listed, Shelf

VERSION = 1
TABLES = ("samples", "traits", "variants")
STATED = ("autosomes", "trait_types")  # kept if the source stated them
VARIANTS_AT_ONCE = 1 << 16
ARRAYS = {"calls": "uint8", "dosages": "uint16"}  # a store has one of them


def is_url(path: str) -> bool:
    return "://" in path


def zarr_store(path: str, read_only: bool) -> Any:
    return FsspecStore.from_url(path, read_only=read_only) if is_url(path) else LocalStore(path, read_only=read_only)


class _NothingMissing(WrapperStore):
    """zarr would give a block of fill values for a chunk that is gone."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if (value := await self._store.get(key, prototype, byte_range)) is None:
            raise ValueError(f"{key} is missing")
        return value

    def get_sync(self, key: str, **options: Any) -> Any:
        if (value := self._store.get_sync(key, **options)) is None:
            raise ValueError(f"{key} is missing")
        return value


@lru_cache(maxsize=64)
def _array(path: str, name: str, content: str, read_only: bool = True) -> zarr.Array:
    """`content` keeps a store that was written again from being taken for the old one."""
    store = _NothingMissing(zarr_store(path, True)) if read_only else zarr_store(path, False)
    array = zarr.open_array(store, path=name, mode="r" if read_only else "r+", zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


@dataclass(frozen=True)
class StoreCalls:
    path: str
    name: str
    content: str
    n_samples: int
    chunk: int
    dtype: str

    def read(self, start: int, stop: int, out: NDArray) -> None:
        """A chunk is unpacked whole, so a thread that reads a piece of one keeps it for the next piece."""
        for first in range(start - start % self.chunk, stop, self.chunk):
            low, high = max(first, start), min(first + self.chunk, stop)
            if high - low == self.chunk:
                self._unpack(low, high, out[low - start : high - start])
            else:
                rows = kept((self, first), partial(self._whole_chunk, first))
                out[low - start : high - start] = rows[low - first : high - first]

    def _whole_chunk(self, first: int) -> NDArray:
        with damage(self.path):
            return np.asarray(_array(self.path, self.name, self.content)[first : first + self.chunk])

    def _unpack(self, start: int, stop: int, out: NDArray) -> None:
        with damage(self.path):
            array = _array(self.path, self.name, self.content)
            array.get_basic_selection(slice(start, stop), out=NDBuffer.from_numpy_array(out))

    def write(self, start: int, rows: NDArray) -> str:
        """Write one whole chunk, and return a hash of it."""
        with writing(self.path):
            _array(self.path, self.name, self.content, False)[start : start + len(rows)] = rows
        return hashlib.sha256(np.ascontiguousarray(rows).data).hexdigest()


# Writes each chunk of these arrays, wherever it likes. Returns the name of the one to keep, and its chunks' hashes.
Fill = Callable[[dict[str, StoreCalls]], tuple[str, list[str]]]


def _create_array(path: str, name: str, n_variants: int, n_samples: int, chunk: int, dtype: str) -> zarr.Array:
    _array.cache_clear()
    return zarr.create_array(
        zarr_store(f"{path}/{name}", False),
        shape=(n_variants, row_length(n_samples, dtype)),
        chunks=(chunk, row_length(n_samples, dtype)),
        dtype=dtype,
        compressors=[BloscCodec(cname="zstd", clevel=1, shuffle="noshuffle"), Crc32cCodec()],
        dimension_names=("variant", "four samples" if dtype == "uint8" else "sample"),
        overwrite=True,
        config={"write_empty_chunks": True},
    )


def file_system(path: str) -> tuple[Any, str]:
    try:
        return fsspec.url_to_fs(path) if is_url(path) else (fsspec.filesystem("file"), str(Path(path).absolute()))
    except (ImportError, ValueError) as error:
        raise CalgwasError(f"cannot reach {path}: {error}.") from error


def _attributes(path: str) -> Any:
    """None if there is no finished zarr group at this path."""
    files, root = file_system(path)
    files.invalidate_cache()
    try:
        content = files.cat_file(f"{root}/zarr.json")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except Exception as error:  # each remote file system has errors of its own
        raise CalgwasError(f"cannot read {path}: {error}.") from error
    with damage(path):
        return json.loads(content).get("attributes", {})


def is_foreign(path: str) -> bool:
    """Whether this is a zarr group that calgwas did not write."""
    files, root = file_system(path)
    attributes = _attributes(path)
    return files.exists(f"{root}/.zgroup") if attributes is None else "format" not in attributes


def open_store(path: str, shelf: Shelf = IN_MEMORY) -> Fileset:
    files, root = file_system(path)
    attributes = _attributes(path)
    if attributes is None and not files.exists(root):
        raise CalgwasError(f"{path} does not exist.")
    check_version(path, attributes, "store", VERSION)
    with damage(path):
        tables = [_table(path, name, attributes["sha256"][name]) for name in TABLES]
        samples, traits, variants = tables[0].collect(), tables[1].collect(), shelf.keep(_batches(tables[2]))
        content = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode()).hexdigest()[:32]
        location = path if is_url(path) else root
        name = "dosages" if "dosages" in attributes["sha256"] else "calls"
        array = _array(location, name, content)
        if array.shape != (len(variants), row_length(len(samples), ARRAYS[name])) or array.dtype != ARRAYS[name]:
            raise ValueError(f"its {name} do not fit its tables")
    stated = {key: attributes[key] for key in STATED if key in attributes}
    calls = StoreCalls(location, name, content, len(samples), array.chunks[0], ARRAYS[name])
    return Fileset(path, path, samples, traits, variants, calls, {path: content}, **stated)


def _table(path: str, name: str, sha256: str) -> pl.LazyFrame:
    """One at a URL is fetched whole, and stays compressed."""
    files, root = file_system(path)
    location = f"{root}/{name}.parquet"
    content = files.cat_file(location) if is_url(path) else None
    with Path(location).open("rb") if content is None else io.BytesIO(content) as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != sha256:
            raise ValueError(f"{name}.parquet has changed")
    return pl.scan_parquet(location if content is None else content, glob=False, hive_partitioning=False)


def _batches(variants: pl.LazyFrame) -> Iterator[Listed]:
    for start in range(0, variants.select(pl.len()).collect().item(), VARIANTS_AT_ONCE):
        yield variants.slice(start, VARIANTS_AT_ONCE).collect(), None


def write_store(path: str, fileset: Fileset, chunk: int, fill: Fill) -> None:
    files, root = file_system(path)
    attributes = _attributes(path)
    if is_url(path):
        # Object stores cannot rename. Readers look for the group's metadata, and that is written last.
        if attributes is not None:
            raise CalgwasError(f"{path} already exists. Remove it, or choose another --out.")
        with writing(path):
            _write(path, fileset, chunk, fill)
        return
    if files.exists(root) and (attributes or {}).get("format") != "calgwas.store":
        raise CalgwasError(f"{path} already exists, and is not a calgwas store. Choose another --out.")
    with atomic(Path(root)) as temporary:
        _write(str(temporary), fileset, chunk, fill)


def _write(path: str, fileset: Fileset, chunk: int, fill: Fill) -> None:
    """Only at the end is it known whether every dosage was a whole call, so until then both arrays are written."""
    files, root = file_system(path)
    n_samples, targets = len(fileset.samples), {}
    for name in ["calls"] if fileset.calls.dtype == "uint8" else ARRAYS:
        _create_array(path, name, len(fileset.listed), n_samples, chunk, ARRAYS[name])
        targets[name] = StoreCalls(path, name, f"{chunk} {fileset.fingerprints}", n_samples, chunk, ARRAYS[name])
    chosen, hashes = fill(targets)
    for name in targets.keys() - {chosen}:
        files.rm(f"{root}/{name}", recursive=True)
    sha256 = {chosen: hashlib.sha256("".join(hashes).encode()).hexdigest()}
    for name in TABLES:
        getattr(fileset, name).write_parquet(content := io.BytesIO(), row_group_size=VARIANTS_AT_ONCE)
        files.pipe_file(f"{root}/{name}.parquet", content.getvalue())
        sha256[name] = hashlib.sha256(content.getvalue()).hexdigest()
    attributes = {"format": "calgwas.store", "version": VERSION, "sha256": sha256}
    attributes |= {key: getattr(fileset, key) for key in STATED if getattr(fileset, key)}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    files.pipe_file(f"{root}/zarr.json", json.dumps(group, indent=2).encode())

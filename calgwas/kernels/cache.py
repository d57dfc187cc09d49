"""The cache of compiled kernels. Whatever is wrong with it costs a compilation, and never the run.

numba's own cache misses a change to a callee in another file, trusts a damaged file, and numbers its files through an
index that jobs race for. Here a file is named for all that its code depends on, and begins with its own checksum.
"""

import hashlib
import io
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, environment, serialize

from calgwas.kernels.portable import PORTABLE_CPU, is_portable

KERNELS = Path(__file__).parent
CHECKSUM_BYTES = 32
COMING: dict[str, Callable[[], object]] = {}  # how to wait for each kernel that another process is compiling


class KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        # Read now: the files may change while this process runs the code that it imported.
        self.sources = source_digest(Path(function.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # all of this leans on numba's private parts
            if (found := self._load(signature, context)) or self.function.__name__ not in COMING:
                return found
            COMING.pop(self.function.__name__)()
            return self._load(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            self._save(signature, result)

    def _load(self, signature: Any, context: Any) -> Any:
        own = context.codegen().magic_tuple()  # the system, the processor and its features
        targets = [own, *[(own[0], PORTABLE_CPU, "")] * (numba.config.CPU_NAME is None and is_portable())]
        for folder in _folders():
            for target in targets:
                with suppress(Exception):  # unpickling can raise anything
                    content = (folder / self._file_name(signature, target)).read_bytes()
                    checksum, payload = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
                    if hashlib.sha256(payload).digest() == checksum:
                        # Setting up numba's compiler is slow, and only code that calls its allocator needs that.
                        if b"NRT_" in payload:
                            context.refresh()
                        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
            if os.access(folder, os.W_OK):
                break
        return None

    def _save(self, signature: Any, result: Any) -> None:
        if self.sources is None or result.library.has_dynamic_globals:  # such code holds this process's addresses
            return
        name, payload = self._file_name(signature, result.codegen.magic_tuple()), _dump(result)
        for folder in _folders():
            temporary = folder / f".{os.urandom(8).hex()}.tmp"
            try:
                temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
                temporary.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    temporary.unlink()
            if os.access(folder, os.W_OK):  # it is full, and loading looks no further
                return

    def _file_name(self, signature: Any, processor: tuple[str, ...]) -> str:
        function = self.function
        closure = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        code = (self.sources, function.__module__, function.__code__.co_firstlineno, closure, _describe(signature))
        tools = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
        target = (processor, numba.config.BOUNDSCHECK, int(numba.config.OPT))
        digest = hashlib.sha256(repr((code, tools, target)).encode()).hexdigest()[:24]
        return f"{function.__module__.rpartition('.')[2]}.{function.__name__}-{digest}.nbc"


class _Pickler(serialize.NumbaPickler):
    def reducer_override(self, value: Any) -> Any:
        """numba would import the module of each of its functions that a kernel calls, and SciPy with them.

        It wants their globals, which compiled code never reads.
        """
        if isinstance(value, environment.Environment):
            rebuild, (module, *rest) = value.__reduce__()
            return rebuild, ("numba" if module.startswith("numba.") else module, *rest)
        return super().reducer_override(value)


def _dump(result: Any) -> bytes:
    _Pickler(buffer := io.BytesIO(), protocol=4).dump(result._reduce())
    return buffer.getvalue()


def writable_folder() -> Path | None:
    return next((folder for folder in _folders() if os.access(folder, os.W_OK)), None)


def _folders() -> Iterator[Path]:
    """The first that can be written is the cache. Those before it are only read."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    for root in filter(None, [numba.config.CACHE_DIR, user_cache, KERNELS / "__pycache__"]):
        folder = Path(root, "calgwas")
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        yield folder


def _describe(kind: Any) -> Any:
    """A type's name leaves out the fields of a named tuple, whose order the compiled code relies on."""
    if isinstance(kind, tuple | list | numba.types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return named and (named.__module__, named.__qualname__, named._fields), [_describe(part) for part in kind]
    return str(kind)


@cache
def source_digest(path: Path, root: Path = KERNELS) -> str | None:
    """Of a module and every kernel module that it imports, however indirectly. None if there is no source to read."""
    found: dict[Path, bytes] = {}
    waiting = [path]
    try:
        while waiting:
            if (module := waiting.pop()) not in found:
                found[module], imported = _read_module(module, root)
                waiting += imported
    except OSError:
        return None
    return hashlib.sha256(b"".join(sorted(found.values()))).hexdigest()


@cache
def _read_module(path: Path, root: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and its imports. To import a package counts as importing all that is in it."""
    source, imported = path.read_bytes(), list[Path]()
    for relative, name in re.findall(rb"^ *(?:from|import) (?:(\.)|calgwas\.kernels([\w.]*))", source, re.MULTILINE):
        place = root if relative else root.joinpath(*name.decode().split("."))
        imported += place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]
    return hashlib.sha256(path.name.encode() + source).digest(), imported

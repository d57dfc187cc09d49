import os
import subprocess
import sys

import numba
import pytest

from calgwas.kernels.cache import source_digest
from calgwas.kernels.compile import when_compiling
from calgwas.kernels.portable import PORTABLE_SETTINGS, is_portable

SCRIPT = """
import collections, resource, signal, sys
from calgwas.kernels.compile import kernel

if "changed" in sys.argv:  # as a later numba might be
    from numba.core import caching, codegen, compiler
    owners = {"_reduce": compiler.CompileResult, "magic_tuple": codegen.CPUCodegen, "NullCache": caching}
    setattr(owners[sys.argv[-1]], sys.argv[-1], None)

Pair = collections.namedtuple("Pair", sys.argv[1])

@kernel
def difference(pair):
    return pair.a - pair.b

if "full" in sys.argv:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
answer = difference(Pair(a=5, b=3))
print(answer, "loaded" if difference.stats.cache_hits else "compiled", "scipy.linalg" in sys.modules)
"""


@pytest.fixture
def run_kernel(tmp_path):
    def run(*arguments, folder="source", **settings):
        (tmp_path / folder).mkdir(exist_ok=True)
        (script := tmp_path / folder / "script.py").write_text(SCRIPT)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), **settings}
        command = [sys.executable, "-B", script, *(arguments or ["a b"])]
        answer, how, scipy = subprocess.check_output(command, env=environment, text=True).split()
        assert answer == "2" and (how, scipy) != ("loaded", "True")
        return how

    return run


def test_a_full_or_damaged_cache_costs_only_a_compilation(run_kernel, tmp_path):
    assert run_kernel("a b", "full") == "compiled" and list((tmp_path / "cache/calgwas").iterdir()) == []
    assert run_kernel() == "compiled"
    (file,) = (tmp_path / "cache/calgwas").iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 4] ^= 1
    for damaged in (b"", content):
        file.write_bytes(damaged)
        assert run_kernel() == "compiled"
    assert run_kernel(folder="a copy") == "loaded"


@pytest.mark.parametrize("part", ["_reduce", "magic_tuple", "NullCache"])
def test_a_change_in_numbas_private_parts_costs_only_the_cache(run_kernel, part):
    assert run_kernel("a b", "changed", part) == "compiled"


def test_another_processor_or_order_of_fields_has_its_own_file(run_kernel):
    assert [run_kernel(), run_kernel(NUMBA_CPU_NAME="generic"), run_kernel("b a")] == ["compiled"] * 3
    assert run_kernel() == "loaded"


@pytest.mark.skipif(not is_portable(), reason="this processor lacks AVX2")
def test_portable_kernels_serve_this_processor(run_kernel):
    assert [run_kernel(**PORTABLE_SETTINGS), run_kernel(), run_kernel(NUMBA_CPU_NAME="generic")] == [
        "compiled",
        "loaded",
        "compiled",
    ]


def test_an_edit_reaches_only_the_kernels_that_import_it(tmp_path):
    sources = {
        "vectors.py": "",
        "scan/tails.py": "from calgwas.kernels.vectors import add_row\n",
        "scan/loop.py": "from calgwas.kernels.scan.tails import (\n    saddlepoint,\n)\n",
        "fit/panel.py": "import calgwas.kernels.vectors\n",
        "fit/passes.py": "from calgwas.kernels.fit import panel\n",
    }

    def digests(folder, edited):
        root = tmp_path / folder
        for name, text in sources.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text + "LIMIT = 2\n" * (name == edited))
        return {name: source_digest(root / name, root) for name in sources}

    before = digests("before", None)
    reached = {
        "scan/tails.py": {"scan/tails.py", "scan/loop.py"},
        "fit/panel.py": {"fit/panel.py", "fit/passes.py"},
        "vectors.py": set(sources),
    }
    for index, (edited, expected) in enumerate(reached.items()):
        assert {name for name, digest in digests(str(index), edited).items() if digest != before[name]} == expected


def test_a_compilation_is_announced_once():
    told = []
    with when_compiling(lambda: told.append("compiling")):
        assert [numba.njit(lambda x: x + 1)(index) for index in range(2)] == [1, 2]
    assert told == ["compiling"]

"""The one target whose code runs on every x86-64 processor with AVX2, so that they can share a cache."""

from functools import cache

PORTABLE_CPU = "x86-64-v3"
PORTABLE_SETTINGS = {"NUMBA_CPU_NAME": PORTABLE_CPU, "NUMBA_CPU_FEATURES": ""}
_ITS_FEATURES = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "popcnt")


@cache
def is_portable() -> bool:
    """Whether this processor runs that code."""
    from llvmlite.binding import get_host_cpu_features

    try:
        features = get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on some systems
        return False
    return all(features.get(name) for name in _ITS_FEATURES)

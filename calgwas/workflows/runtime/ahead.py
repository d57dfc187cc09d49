"""A first run has another process compile the scan's kernel, which takes as long as all the others together."""

import gc
import os
import subprocess
import sys
from contextlib import suppress

import numpy as np

from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.chromosomes import HUMAN_AUTOSOMES, Groups
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.method import Method
from calgwas.gwas.score.setting import setting_without_traits
from calgwas.gwas.score.statistic import run_kernel
from calgwas.kernels.cache import COMING, writable_folder
from calgwas.kernels.dosages import hard_rows
from calgwas.kernels.packed import blank_rows
from calgwas.kernels.scan.loop import scan_rows
from calgwas.workflows.runtime.resources import thread_environment

N_SAMPLES = 8


def start_compiling() -> "subprocess.Popen[bytes] | None":
    """The kernel comes through the cache. If it does not, this process compiles it after all."""
    if writable_folder() and not getattr(scan_rows, "signatures", True):
        with suppress(OSError):
            environment = os.environ | thread_environment(1) | {"PYTHONPATH": os.pathsep.join(sys.path)}
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet, env=environment
            )
            COMING[scan_rows.__name__] = helper.wait
            return helper
    return None


def scan_nothing() -> None:
    """The kernel's types are the same for every study."""
    ancestry = Ancestry(np.zeros((1, 0, N_SAMPLES), np.float16), np.zeros(0), np.zeros((1, N_SAMPLES), np.uint8))
    cohort = Cohort(
        method=Method(),
        n_autosomes=HUMAN_AUTOSOMES,
        groups=Groups(0, {}, [], []),
        sex=np.zeros(N_SAMPLES, np.int8),
        covariates=np.zeros((0, N_SAMPLES)),
        ancestry=ancestry,
    )
    run_kernel(hard_rows(blank_rows(0, N_SAMPLES)), setting_without_traits(cohort, 0))


if __name__ == "__main__":
    gc.disable()  # numba would spend a fifth of its time collecting
    scan_nothing()

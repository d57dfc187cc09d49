"""Rehearsing each kind of run in processes of their own, since numba compiles one function at a time."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from tempfile import TemporaryDirectory

from calgwas.errors import CalgwasError
from calgwas.kernels.cache import writable_folder
from calgwas.kernels.portable import PORTABLE_SETTINGS, is_portable
from calgwas.workflows.compile import rehearsals
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.resources import available_threads, thread_environment


def compile_command(native: bool, threads: int | None, listener: Listener) -> None:
    if (cache := writable_folder()) is None:
        raise CalgwasError("there is no folder for the kernels that can be written. Name one in NUMBA_CACHE_DIR.")
    portable = is_portable() and not native
    environment = os.environ | thread_environment(1)
    if portable:
        environment |= PORTABLE_SETTINGS
    elif is_portable():  # naming the processor keeps it from finding the portable kernels
        from llvmlite.binding import get_host_cpu_name

        environment["NUMBA_CPU_NAME"] = get_host_cpu_name()

    def rehearse(name: str) -> None:
        with TemporaryDirectory(prefix="calgwas") as folder:
            command = [sys.executable, "-m", rehearsals.__name__, name, folder]
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or f"its process ended with {done.returncode}"
            raise CalgwasError(f"compiling the kernels for {name} failed: {cause}")
        listener.info(f"Compiled for {name}.")

    with ThreadPoolExecutor(threads or available_threads()) as pool:
        for wave in rehearsals.WAVES:
            list(pool.map(rehearse, wave))
    served = "every x86-64 processor with AVX2" if portable else "this kind of processor"
    listener.info(f"The kernels are in {cache}, for {served}.")

"""Each program's commands, set up as its manual advises, and timing them."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.io.atomic import remove
from calgwas.workflows.bench.data import Data
from calgwas.workflows.runtime.resources import MAXRSS_PER_MIB, thread_environment

Command = list[str]
FINISHED = "finished"
# A child's peak memory starts from its parent's, so a small process starts each program.
LAUNCHER = """
import os, sys, time
log, start = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_TRUNC), time.perf_counter()
actions = [(os.POSIX_SPAWN_DUP2, log, 1), (os.POSIX_SPAWN_DUP2, log, 2)]
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ, file_actions=actions), 0)
print([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss, status])
"""
# PLINK 2 and BOLT-LMM call BLAS from their own threads. If it has threads too, they fight, and take thrice as long.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Program:
    name: str
    n_variants: int
    stages: dict[str, Command]
    environment: dict[str, str] = field(default_factory=dict)
    record: Path | None = None  # our run.json, which has finer stages
    needs: Callable[[], None] = lambda: None  # prepares its inputs, and is not timed
    outputs: Path | None = None  # a folder that is emptied first, so that nothing is resumed
    package: str | None = None  # if the executable is only the Python that runs it

    @property
    def executable(self) -> str:
        return next(iter(self.stages.values()))[0]


@dataclass(frozen=True)
class Timing:
    seconds: float
    cpu_seconds: float
    stages: dict[str, float]
    peak_mib: int


def run_once(program: Program) -> Timing:
    if program.outputs is not None:
        remove(program.outputs)
        program.outputs.mkdir()
    timings = [_run_stage(program, stage) for stage in program.stages]
    stages = {stage: timing.seconds for stage, timing in zip(program.stages, timings, strict=True)}
    seconds = sum(stages.values())
    if program.record is not None:
        stages = json.loads(program.record.read_text())["seconds"]
        stages = {"start-up": seconds - stages.pop("total"), **stages}
    if program.outputs is not None:
        (program.outputs / FINISHED).touch()
    return Timing(seconds, sum(one.cpu_seconds for one in timings), stages, max(one.peak_mib for one in timings))


def prepare(program: Program) -> None:
    """Run it for its outputs, unless an earlier run has left them whole."""
    if program.outputs is None or not (program.outputs / FINISHED).exists():
        program.needs()
        run_once(program)


def _run_stage(program: Program, stage: str) -> Timing:
    inherited = {name: value for name, value in os.environ.items() if name not in thread_environment(1)}
    with tempfile.NamedTemporaryFile("r", errors="replace") as log:
        command = [sys.executable, "-S", "-c", LAUNCHER, log.name, *program.stages[stage]]
        environment = inherited | program.environment
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, process_group=0) as process:
            try:
                printed = process.communicate()[0]
            except (SystemExit, KeyboardInterrupt):
                os.killpg(process.pid, signal.SIGKILL)
                raise
        if process.returncode:
            raise CalgwasError(f"{program.name} could not be started.")
        seconds, cpu_seconds, maxrss, status = json.loads(printed)
        if status:
            raise CalgwasError(f"{program.name} failed in '{stage}': {log.read().strip()[-400:]}")
    return Timing(seconds, cpu_seconds, {}, maxrss // MAXRSS_PER_MIB)


@cache
def version_of(executable: str, package: str | None = None) -> str:
    """The first line with a version number that it prints. bolt and gemma print theirs when given no flags."""
    if executable == sys.executable and not package:
        return __version__
    flags = [] if executable in ("bolt", "gemma") else ["--version"]
    if package:
        flags = ["-c", f"from importlib.metadata import version; print(version({package!r}))"]
    done = subprocess.run([executable, *flags], capture_output=True, text=True, errors="replace", check=False)
    line = re.search(r".*\d\.\d.*", done.stdout + done.stderr)
    return line[0].strip(" |") if line else "unknown"


@dataclass(frozen=True)
class Programs:
    folder: Path
    threads: int
    plinks: tuple[str, ...]  # the binaries of PLINK 2. The commands here use the first.

    def calgwas(self, verb: str, out: str, *flags: object) -> Command:
        common = ["--threads", self.threads, "--no-report", "--quiet", "--out", self.folder / out]
        return words(sys.executable, "-m", "calgwas", verb, *common, *flags)

    def ours(self, name: str, verb: str, data: Data, *flags: object, out: str = "ours") -> Program:
        command = self.calgwas(verb, out, "--bfile", data.prefix, *flags)
        return Program(name, data.n_variants, {verb: command}, record=self.folder / f"{out}.json")

    def _plink(self, data: Data, *flags: object) -> Command:
        common = ["--allow-extra-chr", "--threads", self.threads, "--out", self.folder / "plink"]
        return words(self.plinks[0], "--bfile", data.prefix, *common, *flags)

    def plink_components(self, data: Data, n_samples: int) -> Program:
        """Its manual advises the approximation above 5,000 samples."""
        pruned = ["--extract", self.folder / "plink.prune.in", "--pca", 10, *["approx"] * (n_samples > 5000)]
        pruning = self._plink(data, "--autosome", "--maf", 0.01, "--indep-pairwise", 200, 50, 0.2)
        return Program(
            self.plinks[0], data.n_variants, {"prune": pruning, "pca": self._plink(data, *pruned)}, ONE_BLAS_THREAD
        )

    def plink_glm(self, data: Data, *flags: object) -> Program:
        glm = self._plink(data, "--covar", self.folder / "plink.eigenvec", *flags, "--glm", "hide-covar")
        return Program(self.plinks[0], data.n_variants, {"glm": glm}, ONE_BLAS_THREAD)

    def bolt(self, data: Data) -> Program:
        flags = ["--phenoUseFam", "--lmmInfOnly", "--LDscoresUseChip", f"--numThreads={self.threads}"]
        command = ["bolt", f"--bfile={data.prefix}", *flags, f"--statsFile={self.folder}/bolt"]
        return Program("bolt", data.n_variants, {"lmmInfOnly": command}, ONE_BLAS_THREAD)

    def gemma(self, data: Data) -> Program:
        common = words("gemma", "-bfile", data.prefix, "-outdir", self.folder, "-o", "gemma")
        stages = {"gk": [*common, "-gk"], "lmm": [*common, "-k", str(self.folder / "gemma.cXX.txt"), "-lmm"]}
        return Program("gemma", data.n_variants, stages, {"OPENBLAS_NUM_THREADS": str(self.threads)})


def words(*parts: object) -> Command:
    return [str(part) for part in parts]

"""`calgwas bench`: preparing each work, and timing its programs in turn."""

import json
import platform
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from calgwas import __version__
from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, locked, scratch_folder, with_suffix, writing
from calgwas.workflows.bench import results
from calgwas.workflows.bench.biobank import BiobankWorks
from calgwas.workflows.bench.cohort import BY_RATE, CohortWorks
from calgwas.workflows.bench.data import Inputs
from calgwas.workflows.bench.molecular import N_SAMPLES, molecular_contestants
from calgwas.workflows.bench.options import MOLECULAR_WORK, PEERS, BenchOptions
from calgwas.workflows.bench.programs import Program, Programs, Timing, run_once
from calgwas.workflows.runtime.journal import Listener, counted
from calgwas.workflows.runtime.resources import available_threads
from calgwas.workflows.simulate.biobank import LAST_WRITTEN, BiobankOptions, simulate_biobank
from calgwas.workflows.simulate.cohort import CohortOptions, simulate_cohort

REPEATED_UNDER_SECONDS = 100
WARM_UP_VARIANTS = 500
WARM_UP_BIOBANK = BiobankOptions(samples=2000, array_variants=1000, imputed_variants=400, sequenced_variants=400)


@dataclass(frozen=True)
class Work:
    name: str
    n_samples: int
    programs: list[Program]  # ours comes first


def bench_command(options: BenchOptions, out: str, listener: Listener) -> None:
    threads, rows = options.threads or available_threads(), list[dict[str, Any]]()
    peers = _find_peers(options, listener)
    plinks = tuple(peer for peer in peers if peer == "plink2" or peer in options.plink2)
    with locked(out), scratch_folder(out) as scratch:
        scratch.mkdir()
        programs = Programs(scratch.absolute(), threads, plinks)
        for works in (_biobank_works, _cohort_works, _molecular_work):
            for work in works(options, programs, listener):
                listener.info(f"Timing '{work.name}'.")
                ours = work.programs[0].executable
                present = [
                    program for program in work.programs if program.executable in (ours, *peers, options.tensorqtl)
                ]
                rows += _measure(replace(work, programs=present), options.repeats, listener)
                about = {"version": __version__, "machine": platform.machine(), "threads": threads}
                with atomic(with_suffix(out, ".json")) as temporary:
                    temporary.write_text(json.dumps(about | {"samples": work.n_samples, "results": rows}, indent=1))
        with atomic(with_suffix(out, ".png")) as temporary:
            temporary.write_bytes(results.plot(rows))
    listener.info(f"On {counted(threads, 'thread')}.\n\n{results.table(rows)}\n\nWrote {out}.json and {out}.png.")


def _find_peers(options: BenchOptions, listener: Listener) -> list[str]:
    for flag, path in [*(("--plink2", path) for path in options.plink2), ("--tensorqtl", options.tensorqtl)]:
        if path and not shutil.which(path):
            raise CalgwasError(f"{flag} {path} is not a program that can be run. Give the path of its file.")
    wanted = [peer for peer in PEERS if peer not in options.leave_out]
    if absent := [peer for peer in wanted if not shutil.which(peer)]:
        listener.info(f"Not installed, and left out: {', '.join(absent)}.")
    return list(dict.fromkeys([*(peer for peer in wanted if peer not in absent), *options.plink2]))


def _cohort_works(options: BenchOptions, programs: Programs, listener: Listener) -> Iterator[Work]:
    if not options.cohort_works():
        return
    prefix = options.bfile or str(programs.folder / "cohort")
    if options.bfile is None:
        cohort = CohortOptions(options.samples, options.variants, seed=options.seed)
        simulate_cohort(cohort, prefix, programs.threads, Listener())
    inputs = Inputs(prefix, programs.folder, options.seed)
    run_once(programs.ours("calgwas", "assoc", inputs.fileset(min(WARM_UP_VARIANTS, inputs.n_variants))))
    for name in options.cohort_works():
        yield Work(name, inputs.n_samples, CohortWorks(options, inputs, programs).contestants(name))


def _molecular_work(options: BenchOptions, programs: Programs, listener: Listener) -> Iterator[Work]:
    if MOLECULAR_WORK in options.works:
        contestants = partial(molecular_contestants, seed=options.seed, programs=programs, tensorqtl=options.tensorqtl)
        run_once(contestants(min(10 * WARM_UP_VARIANTS, options.scan_variants))[0])
        yield Work(MOLECULAR_WORK, N_SAMPLES, contestants(options.scan_variants))


def _biobank_works(options: BenchOptions, programs: Programs, listener: Listener) -> Iterator[Work]:
    if not options.biobank_works():
        return
    folder = Path(options.folder or programs.folder).absolute()
    with locked(folder / "prepared"), writing(folder):
        programs = replace(programs, folder=folder)
        prefix = options.biobank or _simulated(BiobankOptions(seed=options.seed), "biobank", programs, listener)
        biobank = BiobankWorks(prefix, programs, options.slice)
        small = BiobankWorks(_simulated(WARM_UP_BIOBANK, "warm-up", programs, Listener()), programs, 100)
        for name in options.biobank_works():
            warm_up = small.contestants(name)[0]  # so that no timed run compiles a kernel
            warm_up.needs()
            run_once(warm_up)
            yield Work(name, biobank.n_samples, biobank.contestants(name))


def _simulated(options: BiobankOptions, name: str, programs: Programs, listener: Listener) -> str:
    prefix = str(programs.folder / f"{name}-{options.seed}")
    if not with_suffix(prefix, LAST_WRITTEN).exists():
        simulate_biobank(options, prefix, programs.threads, listener)
    return prefix


def _measure(work: Work, repeats: int, listener: Listener) -> list[dict[str, Any]]:
    """The programs take turns, so that a noisy minute slows them alike. A peer that fails is left out."""
    timings: list[list[Timing]] = [[] for _ in work.programs]
    for repeat in range(repeats):
        for program, done in zip(work.programs, timings, strict=True):
            if repeat == 0 or (done and done[0].seconds < REPEATED_UNDER_SECONDS):
                try:
                    program.needs()
                    done.append(run_once(program))
                except CalgwasError as error:
                    if program is work.programs[0]:
                        raise
                    listener.warn(str(error))
    timed = [(program, done) for program, done in zip(work.programs, timings, strict=True) if done]
    return results.rows(work.name, work.n_samples, timed, by_rate=work.name in BY_RATE)

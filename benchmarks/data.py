"""The benchmarks' genotypes, and running programs on them."""

import gzip
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.simulate.cohort import POPULATIONS
from calgwas.io.genotypes.plink.files import open_plink, write_plink
from calgwas.kernels.packed import pack, unpack

WORK = Path(__file__).with_name("work")


def run(*command: object, **environment: str) -> None:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")


def calgwas(*arguments: object) -> None:
    run(sys.executable, "-m", "calgwas", *arguments)


def timed(action: Callable[..., None], *arguments: object, **environment: str) -> float:
    """The seconds that `run` or `calgwas` takes."""
    start = time.perf_counter()
    action(*arguments, **environment)
    return time.perf_counter() - start


@dataclass(frozen=True)
class Genotypes:
    prefix: Path

    @cached_property
    def samples(self) -> pl.DataFrame:
        return open_plink(str(self.prefix)).samples

    @cached_property
    def variants(self) -> pl.DataFrame:
        return open_plink(str(self.prefix)).variants

    @cached_property
    def chromosome(self) -> NDArray:
        return self.variants["chromosome"].cast(pl.Int64).to_numpy()

    @cached_property
    def ancestry(self) -> NDArray:
        """(samples, populations), of a simulated cohort."""
        return pl.read_csv(f"{self.prefix}.samples", separator="\t").select(POPULATIONS[:-1]).to_numpy()

    @property
    def even(self) -> NDArray:
        return (self.chromosome % 2 == 0) & (self.chromosome <= 22)

    @property
    def odd(self) -> NDArray:
        return (self.chromosome % 2 == 1) & (self.chromosome <= 22)

    def copies(self, rows: NDArray) -> NDArray:
        packed = np.memmap(f"{self.prefix}.bed", np.uint8, "r", 3, (len(self.variants), -(-len(self.samples) // 4)))
        return unpack(packed[rows], len(self.samples))

    def filled(self, rows: NDArray) -> NDArray:
        """Copies, with the variant's mean for a missing call."""
        copies = np.ma.masked_less(self.copies(rows), 0)
        return np.where(copies.mask, copies.mean(axis=1, keepdims=True), copies.data)

    def table(self, name: str, columns: dict[str, NDArray]) -> Path:
        """Write a file of traits or covariates."""
        ids = self.samples.select(FID="fid", IID="iid")
        table = ids.with_columns(pl.Series(key, values, nan_to_null=True) for key, values in columns.items())
        table.write_csv(WORK / name, separator="\t", null_value="NA")
        return WORK / name

    def rewritten(self, name: str, chunks: "list[tuple[pl.DataFrame, NDArray]]") -> "Genotypes":
        write_plink(str(WORK / name), self.samples.with_columns(phenotype=-9), chunks)
        return Genotypes(WORK / name)

    def with_missing_calls(self, name: str, rates: NDArray, rng: np.random.Generator) -> "Genotypes":
        """`rates` has one for each sample."""
        chunks = []
        for rows in np.array_split(np.arange(len(self.variants)), 100):
            copies = self.copies(rows)
            copies[rng.random(copies.shape, np.float32) < rates] = -1
            chunks.append((self.variants[rows], pack(copies)))
        return self.rewritten(name, chunks)


def cohort() -> Genotypes:
    if not (WORK / "cohort.effects").exists():
        calgwas("simulate", "cohort", "--out", WORK / "cohort")
    return Genotypes(WORK / "cohort")


def mice() -> Genotypes:
    """From Debian's gemma-doc."""
    WORK.mkdir(exist_ok=True)
    for suffix in ("bed", "bim", "fam"):
        packed = Path(f"/usr/share/doc/gemma/example/mouse_hs1940.{suffix}.gz")
        (WORK / f"mice.{suffix}").write_bytes(gzip.decompress(packed.read_bytes()))
    return Genotypes(WORK / "mice")


def europeans() -> Genotypes:
    """From Debian's bolt-lmm-example."""
    with tarfile.open("/usr/share/doc/bolt-lmm/examples/examples.tar.xz") as archive:
        archive.extractall(WORK / "bolt", filter="data")
    return Genotypes(WORK / "bolt" / "EUR_subset")


def markdown(rows: list[list[str]], header: list[str]) -> str:
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *rows])

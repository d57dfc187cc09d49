"""Tiny runs that reach every kernel, with the types that real runs give it."""

import gc
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.io.genotypes.dosage_writers import STEPS, bgen_block, bgen_writer, pgen_writer, vcf_writer
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.decode.bgen import decode_any, decode_pairs
from calgwas.kernels.packed import pack
from calgwas.workflows.assoc import assoc_command
from calgwas.workflows.convert import convert_command
from calgwas.workflows.finemap.command import finemap_command
from calgwas.workflows.fit.command import fit_command
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.genes.command import genes_command
from calgwas.workflows.meta.command import meta_command
from calgwas.workflows.options import (
    Cohorts,
    Conditions,
    Finemapping,
    GeneSets,
    LocusOptions,
    Output,
    Running,
    Source,
    VariantFilters,
)
from calgwas.workflows.runtime.ahead import scan_nothing
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.scan.command import ScanRequest, scan_command

N_SAMPLES, N_VARIANTS, N_TRAITS = 240, 600, 20
FILTERS: dict[str, Any] = {"maf": 0.001, "geno": 0.5, "hwe": 1e-300, "mach_r2_filter": 0.01, "mind": 0.5}


class Stage:
    """Twins of two populations, with missing calls and X. Variant 0 has a large effect, and the last few are rare."""

    def __init__(self, folder: Path) -> None:
        rng, self.folder = np.random.default_rng(0), folder
        population = np.arange(N_SAMPLES) * 2 // N_SAMPLES
        self.copies = rng.binomial(2, rng.uniform(0.2, 0.8, (N_VARIANTS, 2))[:, population]).astype(np.int8)
        self.copies[-20:] = rng.random((20, N_SAMPLES)) < np.linspace(0.01, 0.1, 20)[:, None]
        self.copies[200] = self.copies[-18]
        self.copies[:, 1:40:2] = self.copies[:, :40:2]
        values = 2 * self.copies[0] + 5 * self.copies[-1] + rng.exponential(size=(N_TRAITS, N_SAMPLES))
        self.copies[100:][rng.random(self.copies[100:].shape) < 0.01] = -1
        ids = [f"s{index}" for index in range(N_SAMPLES)]
        self.samples = pl.DataFrame({"fid": ids, "iid": ids, "sex": 1 + np.arange(N_SAMPLES) % 2, "phenotype": -9})
        self.variants = pl.DataFrame({"chromosome": np.repeat(["1", "X", "2", "3"], [200, 20, 180, 200])}).with_columns(
            position=1000 * pl.int_range(1, N_VARIANTS + 1),
            id=pl.format("v{}", pl.int_range(N_VARIANTS)),
            effect_allele=pl.lit("A"),
            other_allele=pl.lit("G"),
        )
        write_plink(self.path("calls"), self.samples, [(self.variants, pack(self.copies))])
        traits = {f"y{index}": own for index, own in enumerate(values)} | {"ill": 1 * (values[0] > 4)}
        pl.DataFrame({"IID": ids, "age": rng.random(N_SAMPLES)} | traits).write_csv(self.path("traits"))

    def path(self, name: str) -> str:
        return str(self.folder / name)

    @property
    def dosages(self) -> NDArray:
        return self.copies.clip(0).astype(np.int16) * (STEPS - 9)

    def pgens(self) -> list[Source]:
        """Of dosages, and of calls."""
        for name, dosages in (("soft", self.dosages), ("hard", self.copies.clip(0).astype(np.int16) * STEPS)):
            with pgen_writer(self.path(name), self.samples, self.variants) as append:
                append(dosages)
        return [Source("pfile", (self.path(name),)) for name in ("soft", "hard")]

    def request(self, source: Source | None = None, **options: Any) -> FitRequest:
        named = {"pheno": self.path("traits"), "pheno_name": ("y0", "ill"), "covar_name": ("age",)}
        return FitRequest.of(source or Source("bfile", (self.path("calls"),)), named | options)

    def fit(self, **options: Any) -> None:
        fit_command(self.request(**options), self.path("run"), Running(1), Listener())

    def assoc(self, source: Source | None = None, **options: Any) -> None:
        assoc_command(self.request(source, **options), Conditions(), Output(self.path("run")), Running(1), Listener())

    def meta(self, name: str) -> None:
        meta_command(Cohorts((self.path(name),)), Output(self.path("pooled")), Running(1), Listener())


def _formats(stage: Stage) -> None:
    """Those whose extras are installed. A baseline needs the fit's kernels, and not the scan's."""
    sources = []
    if find_spec("pgenlib"):
        sources += stage.pgens()
    if find_spec("deflate"):
        with vcf_writer(Path(stage.path("a.vcf.gz")), stage.samples, stage.variants) as append:
            append(stage.dosages)
        with bgen_writer(stage.path("a"), stage.samples, stage.variants) as append_block:
            for row in stage.dosages:
                append_block(bgen_block(row))
        sources += [Source("vcf", (stage.path("a.vcf.gz"),), dosage_field=field) for field in ("DS", "GT")]
        sources.append(Source("bgen", (stage.path("a.bgen"),)))
    for index, source in enumerate(sources):
        convert_command(source, stage.path(f"{index}.zarr"), None, Running(1), Listener())
    # BGEN's rarer layouts, which we have no writer for.
    ploidy, out = np.frombuffer(b"\2", np.uint8), np.empty(1, np.uint16)
    decode_pairs(ploidy, np.frombuffer(bytes(4), np.uint16), False, 0, out)
    decode_any(ploidy, np.frombuffer(bytes(2), np.uint8), 8, False, 2, 0, out)
    stage.fit(baseline="pca", **FILTERS)


def _fits(stage: Stage) -> None:
    stage.fit(outcome_model="folds", pheno_name=("y{0:19}", "ill"))


def _scans(stage: Stage) -> None:
    stage.assoc(pcs=0, outcome_model="none", pheno_name=("y0",))
    stage.assoc(pheno_name=("y{0:19}", "ill"), **FILTERS)
    for model in ("folds", "ridge"):
        stage.assoc(outcome_model=model, pheno_name=("y0",))
    if find_spec("deflate"):
        with vcf_writer(Path(stage.path("a.vcf.gz")), stage.samples, stage.variants) as append:
            append(stage.dosages)
        stage.assoc(Source("vcf", (stage.path("a.vcf.gz"),)), outcome_model="folds", **FILTERS)


def _lists(stage: Stage) -> None:
    stage.fit(outcome_model="folds")
    for source in stage.pgens() if find_spec("pgenlib") else ():
        request = ScanRequest(source, stage.path("run.fit"), VariantFilters(maf=0.001, mach_r2_filter=0.01))
        scan_command(request, Output(stage.path("run"), loci=LocusOptions(clump_p1=1)), Running(1), Listener())


def _genes(stage: Stage) -> None:
    stage.fit(outcome_model="folds")
    Path(stage.path("regions")).write_text(f"3 {1000 * (N_VARIANTS - 20)} {1000 * N_VARIANTS} A\n")
    request = ScanRequest(Source("bfile", (stage.path("calls"),)), stage.path("run.fit"), VariantFilters())
    sets = GeneSets(regions=stage.path("regions"), aaf_bins=("all",), write_covariance=True)
    genes_command(request, sets, Output(stage.path("run")), Running(1), Listener())
    scan_command(request, Output(stage.path("run")), Running(1), Listener())
    for name in ("run.y0.genes.cov", "run.ill.genes.cov", "run.ill.tsv"):
        stage.meta(name)


def _finemap(stage: Stage) -> None:
    stage.fit(outcome_model="folds")
    for source in [Source("bfile", (stage.path("calls"),)), *(stage.pgens() if find_spec("pgenlib") else ())]:
        request = ScanRequest(source, stage.path("run.fit"), VariantFilters(range=("1:1-110000",)))
        finemap_command(request, Finemapping(write_covariance=True), Output(stage.path("run")), Running(1), Listener())
    stage.meta("run.ill.finemap.cov")


def _interactions(stage: Stage) -> None:
    stage.assoc(interaction="age", outcome_model="folds")


def _papers_methods(stage: Stage) -> None:
    for propensity in ("nb", "logistic"):
        stage.assoc(features="snps", propensity=propensity, pheno_name=("y0",), snps=("v0",), outcome_model="folds")


# The second wave needs the scan's kernel, which takes longest, and would otherwise be compiled by each.
WAVES: list[dict[str, Callable[[Stage], None]]] = [
    {"the scan's loop": lambda stage: scan_nothing(), "fits": _fits, "the formats": _formats},
    {
        "interactions": _interactions,
        "scans of all kinds": _scans,
        "rare variants": _lists,
        "gene tests": _genes,
        "fine-mapping": _finemap,
        "the paper's methods": _papers_methods,
    },
]

if __name__ == "__main__":
    gc.set_threshold(200_000)
    (WAVES[0] | WAVES[1])[sys.argv[1]](Stage(Path(sys.argv[2])))

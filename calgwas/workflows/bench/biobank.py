"""The biobank's works. What a scan needs is prepared once, and kept with a mark that says it is whole."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import fingerprint, import_extra
from calgwas.io.genotypes.dosage_writers import STEPS, pgen_writer, vcf_writer
from calgwas.workflows.bench.data import Data
from calgwas.workflows.bench.genes import SAME_TESTS, write_genes
from calgwas.workflows.bench.programs import ONE_BLAS_THREAD, Program, Programs, prepare, words
from calgwas.workflows.simulate.biobank import LAST_WRITTEN
from calgwas.workflows.simulate.cohort import write_table

SHORT_VARIANTS = 8000
REGENIE_BLOCK = 400


@dataclass(frozen=True)
class Genotypes:
    """A fileset, and the flags that name it to each program."""

    n_variants: int
    ours: list[str]
    plink: list[str]
    regenie: list[str]


class BiobankWorks:
    def __init__(self, prefix: str, programs: Programs, slice_variants: int) -> None:
        self.prefix, self.slice_variants = str(Path(prefix).absolute()), slice_variants
        if not (last := with_suffix(self.prefix, LAST_WRITTEN)).exists() or not Path(f"{prefix}.array.bim").exists():
            raise CalgwasError(f"{prefix} is not a whole biobank. Write one: calgwas simulate biobank --out {prefix}")
        # What was prepared for other files is never used. Nor is what has moved: REGENIE stores its paths.
        origin = hashlib.sha256(repr((fingerprint(last), last.stat().st_mtime, last, programs.folder)).encode())
        self.programs = replace(programs, folder=programs.folder / f"prepared-{origin.hexdigest()[:12]}")
        self.folder = self.programs.folder
        self.folder.mkdir(exist_ok=True)
        self.n_samples = _count_lines(f"{prefix}.array.fam")
        self.array = Data(f"{self.prefix}.array", _count_lines(f"{prefix}.array.bim"))

    def contestants(self, work: str) -> list[Program]:
        """Ours comes first."""
        kind, _, traits = work.partition("-")
        traits = traits or "quantitative"
        if work == "fit-many":
            return [self._fit("quantitative"), replace(self._fit("many"), name="calgwas, many traits")]
        if kind == "fit":
            components = [self._components()] if traits == "quantitative" and self.programs.plinks else []
            return [self._fit(traits), *components, self._regenie_fit(traits)]
        if work == "many" or traits == "notable":
            genotypes, traits = self._genotypes("pgen" if work == "many" else kind), work.rpartition("-")[2]
            usual, other = (self._scan(genotypes, some) for some in ("quantitative", traits))
            return [usual, replace(other, name=f"calgwas, {traits} traits")]
        if kind == "genes":
            return self._genes(traits)
        genotypes = self._genotypes(kind)
        # With a disease or missing calls, PLINK 2 fits each variant anew, and would take hours for them all.
        plinks = self.programs.plinks if traits == "quantitative" and kind != "array" else ()
        sliced = self._sequenced_slice() if kind == "sequenced" else genotypes
        peers = [self._plink_scan(plink, sliced) for plink in plinks]
        regenie = [self._regenie_scan(genotypes, traits)] if genotypes.regenie else []
        return [self._scan(genotypes, traits), *peers, *regenie]

    def _pheno(self, traits: str) -> str:
        return f"{self.prefix}.{traits}.pheno"

    def _fit(self, traits: str) -> Program:
        flags = ["--bfile", self.array.prefix, "--pheno", self._pheno(traits), "--covar", f"{self.prefix}.covar"]
        return self._ours("fit", f"fit-{traits}", self.array.n_variants, flags)

    def _genes(self, traits: str) -> list[Program]:
        (count, flags), pgen = write_genes(self._imputed_variants, traits, self.folder), self._genotypes("pgen")
        genes = Genotypes(count, pgen.ours + flags, [], pgen.regenie + flags + SAME_TESTS)
        ours = replace(self._scan(genes, traits, "genes"), record=self.folder / "scan" / "out.genes.json")
        return [ours, self._regenie_scan(genes, traits)]

    def _scan(self, genotypes: Genotypes, traits: str, verb: str = "scan") -> Program:
        flags = [*genotypes.ours, "--fit", str(self.folder / f"fit-{traits}" / "out.fit")]
        scan = self._ours(verb, "scan", genotypes.n_variants, flags)
        return replace(scan, needs=partial(prepare, self._fit(traits)))

    def _ours(self, verb: str, name: str, n_variants: int, flags: list[str]) -> Program:
        command, folder = self.programs.calgwas(verb, f"{name}/out", *flags), self.folder / name
        return Program("calgwas", n_variants, {verb: command}, record=folder / "out.json", outputs=folder)

    def _components(self) -> Program:
        programs = replace(self.programs, folder=self.folder / "components")
        return replace(programs.plink_components(self.array, self.n_samples), outputs=programs.folder)

    def _peers_covariates(self) -> None:
        """Ours, and ten components."""
        if (self.folder / "peers.covar").exists():
            return
        if not self.programs.plinks:
            raise CalgwasError("regenie is left out, because its components need plink2.")
        prepare(self._components())
        components = pl.read_csv(self.folder / "components/plink.eigenvec", separator="\t").select("IID", r"^PC\d+$")
        own = pl.read_csv(f"{self.prefix}.covar", separator="\t")
        write_table(str(self.folder / "peers"), ".covar", own.join(components, "IID", maintain_order="left"))

    def _plink_scan(self, plink: str, genotypes: Genotypes) -> Program:
        study = ["--pheno", self._pheno("quantitative"), "--covar", self.folder / "peers.covar"]
        flags = ["--covar-variance-standardize", "--glm", "hide-covar", "--threads", self.programs.threads]
        folder = self.folder / "scan"
        stages = {"glm": words(plink, *genotypes.plink, *study, *flags, "--out", folder / "out")}
        return Program(
            plink, genotypes.n_variants, stages, ONE_BLAS_THREAD, needs=self._peers_covariates, outputs=folder
        )

    def _regenie(self, step: int, traits: str, folder: Path, n_variants: int, *flags: object) -> Program:
        study = ["--phenoFile", self._pheno(traits), "--covarFile", self.folder / "peers.covar"]
        common = ["--bt" if traits == "diseases" else "--qt", "--bsize", REGENIE_BLOCK, "--threads"]
        command = words("regenie", "--step", step, *flags, *study, *common, self.programs.threads)
        stages = {f"step {step}": [*command, "--out", str(folder / "out")]}
        environment = {"OPENBLAS_NUM_THREADS": str(self.programs.threads)}  # or its BLAS takes every processor
        return Program("regenie", n_variants, stages, environment, needs=self._peers_covariates, outputs=folder)

    def _regenie_fit(self, traits: str) -> Program:
        folder = self.folder / f"regenie-{traits}"
        return self._regenie(1, traits, folder, self.array.n_variants, "--bed", self.array.prefix, "--loocv")

    def _regenie_scan(self, genotypes: Genotypes, traits: str) -> Program:
        flags = [*genotypes.regenie, "--pred", self.folder / f"regenie-{traits}" / "out_pred.list"]
        flags += ["--firth", "--approx"] * (traits == "diseases")
        scan = self._regenie(2, traits, self.folder / "scan", genotypes.n_variants, *flags)
        return replace(scan, needs=partial(prepare, self._regenie_fit(traits)))

    def _genotypes(self, kind: str) -> Genotypes:
        imputed, count = f"{self.prefix}.imputed", len(self._imputed_variants)
        if kind == "array":
            flags = ["--bfile", self.array.prefix]
            return Genotypes(self.array.n_variants, flags, flags, ["--bed", self.array.prefix])
        if kind == "sequenced":
            if not Path(pvar := f"{self.prefix}.sequenced.pvar").exists():
                raise CalgwasError(f"{self.prefix} has no sequenced variants. Simulate it again, with some.")
            return Genotypes(_count_lines(pvar) - 1, ["--pfile", f"{self.prefix}.sequenced"], [], [])
        if kind == "bgen":
            bgen, sample = ["--bgen", f"{imputed}.bgen"], ["--sample", f"{imputed}.sample"]
            return Genotypes(count, bgen + sample, [*bgen, "ref-last", *sample], bgen + sample)
        if kind == "vcf":
            count = min(count, self.slice_variants)
            if not (path := self.folder / f"{count}.vcf.gz").exists():
                self._write_slice(count, partial(vcf_writer, path))
            return Genotypes(count, words("--vcf", path), words("--vcf", path, "dosage=DS", "--double-id"), [])
        if kind == "short":
            count, imputed = min(count, SHORT_VARIANTS), str(self.folder / "short")
            if not Path(f"{imputed}.psam").exists():  # the last of the three to appear
                self._write_slice(count, partial(pgen_writer, imputed))
        return Genotypes(count, ["--pfile", imputed], ["--pfile", imputed], ["--pgen", imputed])

    def _sequenced_slice(self) -> Genotypes:
        """The first variants, which are like the rest."""
        prefix, listed = f"{self.prefix}.sequenced", self.folder / "sequenced.ids"
        ids = pl.read_csv(f"{prefix}.pvar", separator="\t", columns=["ID"], n_rows=self.slice_variants)
        ids.write_csv(listed, include_header=False)
        return Genotypes(len(ids), [], words("--pfile", prefix, "--extract", listed), [])

    @cached_property
    def _imputed_variants(self) -> pl.DataFrame:
        names = ["chromosome", "position", "id", "other_allele", "effect_allele"]
        return pl.read_csv(f"{self.prefix}.imputed.pvar", separator="\t", new_columns=names, infer_schema=False)

    def _write_slice(self, count: int, writer: Callable) -> None:
        """Evenly spaced imputed variants, so that every chromosome has its share."""
        chosen = np.arange(count) * len(self._imputed_variants) // count
        samples = pl.read_csv(f"{self.prefix}.imputed.psam", separator="\t", new_columns=["fid", "iid", "sex"])
        with writer(samples, self._imputed_variants[chosen]) as append:
            for dosages in self._dosages(chosen):
                append(dosages)

    def _dosages(self, variants: NDArray) -> Iterator[NDArray]:
        row = np.empty(self.n_samples, np.float32)
        with import_extra("pgenlib", "pgen", "bench").PgenReader(f"{self.prefix}.imputed.pgen".encode()) as reader:
            for variant in variants:
                reader.read_dosages(variant, row)
                yield np.rint(row[None] * STEPS).astype(np.int16)


def _count_lines(path: str) -> int:
    return Path(path).read_bytes().count(b"\n")

"""How time and memory grow with the samples and the variants. Run: python -m benchmarks.scaling [WORK]..."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
import polars as pl

from benchmarks.data import WORK, Genotypes, calgwas, cohort, markdown, run
from calgwas.io.genotypes.dosage_writers import pgen_writer
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack, select_samples, unpack
from calgwas.workflows.bench.data import Data, Inputs
from calgwas.workflows.bench.programs import Program, Programs, run_once, words
from calgwas.workflows.simulate.biobank import BiobankOptions
from calgwas.workflows.simulate.cohort import sample_ids

FEW_SAMPLES = 500
PART_VARIANTS = 100_000
BIOBANK_SAMPLES, BIOBANK_VARIANTS = 50_000, 8000
SEQUENCED_VARIANTS, RARE_VARIANTS, RARE_CARRIERS = 100_000, 320_000, 20
Runs = Iterator[tuple[Program, int]]  # each with its number of samples, to be run before the next is asked for


def resampled(source: Genotypes, n_samples: int, prefix: Path) -> Data:
    """Every other variant. A new sample takes each chromosome from a random sample of one population."""
    rng, chunks, genetic = np.random.default_rng(0), [], np.zeros(n_samples)
    population = pl.read_csv(f"{source.prefix}.samples", separator="\t")["population"].rank("dense").to_numpy()
    own, order = rng.choice(population, n_samples), np.argsort(population)
    first, end = (np.searchsorted(population[order], own, side) for side in ("left", "right"))
    for chromosome in np.unique(source.chromosome):
        rows = np.flatnonzero(source.chromosome == chromosome)[::2]
        packed = select_samples(pack(source.copies(rows)), order[rng.integers(first, end)])
        chunks.append((source.variants[rows], packed))
        genetic += rng.standard_normal(15) @ unpack(packed[rng.integers(len(rows), size=15)], n_samples)
    trait = genetic / genetic.std() + rng.standard_normal(n_samples) + own / 2
    write_plink(str(prefix), sample_ids(n_samples).with_columns(sex=0, phenotype=trait), chunks)
    return Data(str(prefix), sum(len(variants) for variants, _ in chunks))


def ours(programs: Programs, name: str, n_variants: int, *flags: object) -> Program:
    """The name starts with the command."""
    verb = name.split()[0]
    command = programs.calgwas(verb, "ours", *flags)
    return Program(name, n_variants, {verb: command}, record=programs.folder / "ours.json")


def samples(programs: Programs) -> Runs:
    source, fit = cohort(), programs.folder / "fit.fit"
    for n_samples in (10_000, 100_000):
        yield programs.ours("assoc", "assoc", resampled(source, n_samples, programs.folder / "resampled")), n_samples
    inputs = Inputs(str(source.prefix), programs.folder, seed=1)
    calgwas("fit", "--bfile", source.prefix, "--out", fit.with_suffix(""))
    for count in (100_000, 1_000_000):
        yield programs.ours("scan", "scan", inputs.fileset(count), "--fit", fit), inputs.n_samples


def few_samples(folder: Path) -> Inputs:
    """And their fit, in fit.fit."""
    prefix = resampled(cohort(), FEW_SAMPLES, folder / "few").prefix
    calgwas("fit", "--bfile", prefix, "--out", folder / "fit")
    return Inputs(prefix, folder, seed=1)


def variants(programs: Programs) -> Runs:
    inputs, fit = few_samples(programs.folder), programs.folder / "fit.fit"
    for data in map(inputs.fileset, (1_000_000, 10_000_000)):
        yield programs.ours("scan", "scan", data, "--fit", fit), FEW_SAMPLES
        for part in ("1/2", "2/2"):
            calgwas("scan", "--bfile", data.prefix, "--fit", fit, "--out", programs.folder / "ours", "--part", part)
        yield ours(programs, "merge", data.n_variants), FEW_SAMPLES
    command = words(sys.executable, "-m", "calgwas", "report", "--out", programs.folder / "ours")
    yield Program("report", data.n_variants, {"report": command}), FEW_SAMPLES


def formats(programs: Programs) -> Runs:
    """One part, of the same size, of a short file and of a long one. It needs plink2."""
    inputs, fit, copy = few_samples(programs.folder), programs.folder / "fit.fit", programs.folder / "copy"
    for data in map(inputs.fileset, (PART_VARIANTS, 3_000_000)):
        run("plink2", "--bfile", data.prefix, "--sort-vars", "--make-pgen", "--out", copy)
        for export in (["bgen-1.3", "bits=8"], ["bcf", "id-paste=iid"]):
            run("plink2", "--pfile", copy, "--export", *export, "--out", copy)
        calgwas("convert", "--bfile", data.prefix, "--out", f"{copy}.zarr")
        sources = {"--bfile": data.prefix, "--pfile": copy, "--bgen": f"{copy}.bgen", "--vcf": f"{copy}.bcf"}
        for flag, path in (sources | {"--zarr": f"{copy}.zarr"}).items():
            flags = [flag, path, "--fit", fit, "--part", f"1/{round(data.n_variants / PART_VARIANTS)}"]
            yield replace(ours(programs, f"scan {flag} --part", data.n_variants, *flags), record=None), FEW_SAMPLES


def write_rare(prefix: Path, n_samples: int) -> None:
    """Variants with a few carriers each, on one chromosome, with no missing call."""
    rng, position = np.random.default_rng(0), pl.int_range(1, RARE_VARIANTS + 1, eager=True)
    variants = pl.DataFrame({"chromosome": "2", "position": position, "id": position, "effect_allele": "A"})
    samples, calls = sample_ids(n_samples).with_columns(sex=0), np.zeros((16, n_samples), np.int8)
    with pgen_writer(str(prefix), samples, variants.with_columns(other_allele=pl.lit("G")), hard=True) as append:
        for _ in range(RARE_VARIANTS // len(calls)):
            carriers = np.arange(len(calls))[:, None], rng.integers(n_samples, size=(len(calls), RARE_CARRIERS))
            calls[carriers] = 1
            append(calls)
            calls[carriers] = 0


def biobank(programs: Programs) -> Runs:
    """Ten quantitative traits, for the biobank's samples and for ten times as many. A part shows the fixed costs."""
    prefix, fit = programs.folder / "biobank", programs.folder / "ours.fit"
    sizes = ["--array-variants", BIOBANK_VARIANTS, "--imputed-variants", BIOBANK_VARIANTS, "--many-traits", 0]
    sizes += ["--imputed-chromosomes", 2, "--sequenced-variants", SEQUENCED_VARIANTS]
    (no_pairs := programs.folder / "none.kin0").write_text("ID1\tID2\tKinship\n")  # large_fit times the search
    study = ["--pheno", f"{prefix}.quantitative.pheno", "--covar", f"{prefix}.covar", "--kinship", no_pairs]
    for n_samples in (BIOBANK_SAMPLES, 10 * BIOBANK_SAMPLES):
        calgwas("simulate", "biobank", "--samples", n_samples, *sizes, "--out", prefix)
        write_rare(Path(f"{prefix}.rare"), n_samples)
        yield ours(programs, "fit (biobank)", BIOBANK_VARIANTS, "--bfile", f"{prefix}.array", *study), n_samples
        for name, count in {
            "imputed": BIOBANK_VARIANTS,
            "sequenced": SEQUENCED_VARIANTS,
            "rare": RARE_VARIANTS,
        }.items():
            flags = ["--pfile", f"{prefix}.{name}", "--fit", fit]
            yield (
                replace(ours(programs, f"scan ({name})", count // 20, *flags, "--part", "1/20"), record=None),
                n_samples,
            )
            yield ours(programs, f"scan ({name})", count, *flags), n_samples


def large_fit(programs: Programs) -> Runs:
    """The biobank's fit with five times the samples, within a budget that puts its panel on disk."""
    prefix, n_samples, sizes = (
        programs.folder / "biobank",
        5 * BIOBANK_SAMPLES,
        ["--imputed-variants", 100, "--sequenced-variants", 0, "--many-traits", 0],
    )
    calgwas("simulate", "biobank", "--samples", n_samples, *sizes, "--out", prefix)
    study = ["--pheno", f"{prefix}.quantitative.pheno", "--covar", f"{prefix}.covar", "--memory", "2G"]
    yield (
        ours(programs, "fit --memory 2G", BiobankOptions.array_variants, "--bfile", f"{prefix}.array", *study),
        n_samples,
    )


WORKS = {work.__name__: work for work in (samples, variants, formats, biobank, large_fit)}


@click.command()
@click.argument("works", nargs=-1, type=click.Choice(list(WORKS)))
def main(works: tuple[str, ...]) -> None:
    """Run these works, or all of them, and print each row as it is measured."""
    WORK.mkdir(exist_ok=True)
    print(markdown([], ["Command", "Samples", "Variants", "Seconds", "MiB", "Stages, s"]))
    for work in works or WORKS:
        with TemporaryDirectory(dir=WORK) as folder:
            for program, n_samples in WORKS[work](Programs(Path(folder), threads=2, plinks=())):
                timing = run_once(program)
                stages = ", ".join(
                    f"{name} {seconds:.1f}" for name, seconds in timing.stages.items() if seconds >= 0.05
                )
                sizes = f"{n_samples:,} | {program.n_variants:,}"
                print(
                    f"| {program.name} | {sizes} | {timing.seconds:.1f} | {timing.peak_mib:,} | {stages} |", flush=True
                )


if __name__ == "__main__":
    main()

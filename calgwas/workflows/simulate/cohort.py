"""`calgwas simulate`: filesets with known effects."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.simulate.cohort import (
    POPULATIONS,
    Cohort,
    draw_chromosome,
    draw_cohort,
    draw_effects,
    draw_families,
    draw_traits,
)
from calgwas.gwas.simulate.families import Meioses, Pedigree, draw_pedigree
from calgwas.io.atomic import atomic, locked, with_suffix
from calgwas.io.files import import_extra
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack, unpack
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.resources import available_threads
from calgwas.workflows.runtime.scheduler import start_runner

ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class CohortOptions:
    samples: int
    variants: int
    chromosomes: int = 20
    causal: int = 300
    heritability: float = 0.5
    seed: int = 1
    related: float | None = None  # the share of samples in families. None: all if `families` is given, or else none
    families: str | None = None  # their kind. None: mixed


def simulate_cohort(options: CohortOptions, out: str, threads: int | None, listener: Listener) -> None:
    import_extra("msprime", "simulate", "simulate cohort")
    if options.variants < 2 * options.chromosomes:
        raise CalgwasError(f"--variants {options.variants} is too few for {options.chromosomes} chromosomes.")
    rng = np.random.default_rng([options.seed, 0])
    pedigree, founders, cohort = _draw_samples(options, rng)
    sizes = np.diff(np.arange(options.chromosomes + 1) * options.variants // options.chromosomes)
    chromosomes = []
    with locked(out), start_runner(None, threads or available_threads()) as runner:
        tasks = [(founders, pedigree, number, int(size), options) for number, size in enumerate(sizes, 1)]
        for chromosome in runner.map(_chromosome, tasks):
            chromosomes.append(chromosome)
            listener.progress("Simulating chromosomes", len(chromosomes), len(tasks))
        variants = pl.concat([table for table, _ in chromosomes])
        odd = np.flatnonzero(np.repeat(np.arange(options.chromosomes) % 2 == 0, sizes))
        causal = np.sort(rng.choice(odd, min(options.causal, len(odd)), replace=False))
        copies = np.concatenate(list(_copies_of(causal, [packed for _, packed in chromosomes], options.samples)))
        effects = np.zeros(len(variants))
        effects[causal] = draw_effects(copies, options.heritability, rng)
        genetic = effects[causal] @ copies
        traits = draw_traits(cohort, genetic, options.heritability, rng)

        ids = sample_ids(options.samples)
        write_plink(out, ids.with_columns(sex=cohort.sex, phenotype=traits["mean"].round(6)), chromosomes)
        write_table(out, ".pheno", ids.with_columns(**traits))
        shares = {name: cohort.ancestry[:, index] for index, name in enumerate(POPULATIONS[:-1])}
        truth = {"population": pl.Series(POPULATIONS).gather(cohort.population), **shares, "genetic": genetic}
        if pedigree:
            truth["family"] = pl.Series([f"f{family + 1}" for family in pedigree.family[pedigree.sampled]])
        write_table(out, ".samples", ids.with_columns(**truth))
        write_effects(out, variants, effects)
    listener.info(f"Wrote {out}.bed, .bim, .fam, .pheno, .samples and .effects.")


def _draw_samples(options: CohortOptions, rng: np.random.Generator) -> tuple[Pedigree | None, Cohort, Cohort]:
    """The pedigree, its founders, and the samples."""
    share = float(options.families is not None) if options.related is None else options.related
    if share == 0:
        cohort = draw_cohort(options.samples, rng)
        return None, cohort, cohort
    pedigree = draw_pedigree(options.samples, share, options.families or "mixed", rng)
    return pedigree, *draw_families(pedigree, rng)


def _chromosome(
    founders: Cohort, pedigree: Pedigree | None, number: int, size: int, options: CohortOptions
) -> tuple[pl.DataFrame, NDArray]:
    rng = np.random.default_rng([options.seed, number])
    meioses = Meioses(pedigree, options.chromosomes, int(rng.integers(2**62))) if pedigree else None
    drawn = draw_chromosome(founders, size, rng, meioses)
    positions, rows = zip(*((position, pack(copies[None])) for position, copies in drawn), strict=True)
    return variant_table(str(number), np.array(positions)), np.concatenate(rows)


def _copies_of(variants: NDArray, chromosomes: list[NDArray], n_samples: int) -> Iterator[NDArray]:
    first = 0
    for packed in chromosomes:
        if len(rows := variants[(variants >= first) & (variants < first + len(packed))] - first):
            yield unpack(packed[rows], n_samples)
        first += len(packed)


def sample_ids(count: int) -> pl.DataFrame:
    names = [f"s{index + 1}" for index in range(count)]
    return pl.DataFrame({"fid": names, "iid": names})


def variant_table(chromosome: str, positions: NDArray) -> pl.DataFrame:
    return pl.DataFrame({"position": positions}).with_columns(
        chromosome=pl.lit(chromosome),
        id=pl.format("snp{}_{}", pl.lit(chromosome), "position"),
        effect_allele=pl.lit("A"),
        other_allele=pl.lit("G"),
    )


def write_effects(out: str, variants: pl.DataFrame, effects: NDArray) -> None:
    write_table(out, ".effects", variants.select("chromosome", "effect_allele", rsid="id").with_columns(beta=effects))


def write_table(out: str, suffix: str, table: pl.DataFrame) -> None:
    named = table.rename({"fid": "FID", "iid": "IID"}, strict=False)
    with atomic(with_suffix(out, suffix)) as temporary, temporary.open("w") as file:
        for at in range(0, max(1, len(named)), ROWS_AT_ONCE):
            rows = named[at : at + ROWS_AT_ONCE]
            file.write(rows.write_csv(separator="\t", float_precision=6, null_value="NA", include_header=at == 0))

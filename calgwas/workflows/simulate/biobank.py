"""`calgwas simulate biobank`. Variants are drawn and written a block at a time, so memory does not grow with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import HUMAN_AUTOSOMES
from calgwas.gwas.simulate import biobank
from calgwas.gwas.simulate.cohort import POPULATIONS, Cohort, draw_cohort
from calgwas.io.atomic import locked, remove, with_suffix, writing
from calgwas.io.files import import_extra
from calgwas.io.genotypes.dosage_writers import bgen_block, bgen_writer, pgen_writer
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.resources import available_threads
from calgwas.workflows.runtime.scheduler import Runner, start_runner
from calgwas.workflows.simulate.cohort import sample_ids, write_table

BLOCK = 16  # variants that are drawn together. Linkage ends at a block's edge.
CHROMOSOME_BASES = 130_000_000
SAMPLES, ARRAY, IMPUTED, QUANTITATIVE, DISEASES = range(5)  # each has its own random numbers
LAST_WRITTEN = ".samples"


@dataclass(frozen=True)
class BiobankOptions:
    samples: int = 50_000
    array_variants: int = 50_000
    imputed_variants: int = 40_000
    imputed_chromosomes: int = HUMAN_AUTOSOMES
    traits: int = 10
    many_traits: int = 100
    seed: int = 1


@dataclass(frozen=True)
class Plan:
    """One fileset's variants, before their genotypes are drawn."""

    stream: int
    variants: pl.DataFrame
    frequency: NDArray
    effects: pl.DataFrame  # variant and trait, as indices, and beta


@dataclass(frozen=True)
class Drawing:
    seed: int
    ancestry: NDArray  # (populations, samples)
    genetic: NDArray  # (traits, samples), which grows as variants are drawn
    runner: Runner
    listener: Listener

    def blocks(self, plan: Plan, task: str, draw: Callable[..., Any]) -> Iterator[tuple[pl.DataFrame, NDArray, Any]]:
        """Each block's variants, its true dosages in steps, and what is written."""
        starts, effects = range(0, len(plan.variants), BLOCK), plan.effects.rows_by_key("variant")
        tasks = (
            (plan.frequency[at : at + BLOCK], self.ancestry, np.random.default_rng([self.seed, plan.stream, 1, at]))
            for at in starts
        )
        for start, (dosages, encoded) in zip(starts, self.runner.map(draw, tasks), strict=True):
            for variant, row in enumerate(dosages, start):
                for trait, beta in effects.get(variant, ()):
                    self.genetic[trait] += np.float32(beta / biobank.STEPS) * row
            yield plan.variants[start : start + BLOCK], dosages, encoded
            self.listener.progress(task, start + len(dosages), len(plan.variants))


def simulate_biobank(options: BiobankOptions, out: str, threads: int | None, listener: Listener) -> None:
    import_extra("pgenlib", "pgen", "simulate biobank")
    rng = np.random.default_rng([options.seed, SAMPLES])
    cohort, ids = draw_cohort(options.samples, rng), sample_ids(options.samples)
    covariates, samples = biobank.draw_covariates(cohort, rng), ids.with_columns(sex=cohort.sex, phenotype=None)
    array, imputed = _plan(options, ARRAY), _plan(options, IMPUTED)
    genetic = np.zeros((max(options.traits, options.many_traits), options.samples), np.float32)
    with locked(out), start_runner(None, threads or available_threads()) as runner:
        with writing(out):  # an earlier simulation's traits do not belong to the new genotypes
            for suffix in (LAST_WRITTEN, ".quantitative.pheno", ".diseases.pheno", ".many.pheno", ".effects"):
                remove(with_suffix(out, suffix))
        drawing = Drawing(options.seed, np.ascontiguousarray(cohort.ancestry.T, np.float32), genetic, runner, listener)
        calls = drawing.blocks(array, "Simulating the array", _array_block)
        write_plink(f"{out}.array", samples, ((variants, packed) for variants, _, packed in calls))
        files = (f"{out}.imputed", samples, imputed.variants)
        with pgen_writer(*files) as append_to_pgen, bgen_writer(*files) as append_to_bgen:
            for _, dosages, blocks in drawing.blocks(imputed, "Simulating dosages", _imputed_block):
                append_to_pgen(dosages)
                for block in blocks:
                    append_to_bgen(block)
        write_table(out, ".covar", ids.with_columns(**covariates))
        for suffix, traits in _traits(options, cohort, covariates, genetic):
            write_table(out, suffix, ids.hstack(traits))
        write_table(out, ".effects", pl.concat(map(_effects_table, (array, imputed))))
        write_table(out, LAST_WRITTEN, ids.with_columns(population=pl.Series(POPULATIONS).gather(cohort.population)))
    listener.info(
        f"Wrote the filesets {out}.array and {out}.imputed, and {out}.covar, .*.pheno, .effects and .samples."
    )


def _plan(options: BiobankOptions, stream: int) -> Plan:
    rng = np.random.default_rng([options.seed, stream, 0])
    if stream == ARRAY:
        name, frequency = "array", biobank.array_frequencies(options.array_variants, rng)
        size = biobank.ARRAY_CAUSAL, biobank.ARRAY_HERITABILITY
    else:
        name, frequency = "imputed", biobank.imputed_frequencies(options.imputed_variants, rng)
        size = biobank.IMPUTED_CAUSAL, biobank.IMPUTED_HERITABILITY
    # A chromosome is made of whole blocks, so no linkage reaches from an odd one to an even one.
    count, spread = len(frequency), HUMAN_AUTOSOMES if stream == ARRAY else options.imputed_chromosomes
    chromosome = 1 + np.arange(count) // BLOCK * spread // max(spread, -(-count // BLOCK))
    rank = np.arange(count) - np.searchsorted(chromosome, chromosome)
    position = 1 + stream + rank * (CHROMOSOME_BASES // (rank.max() + 1))
    variants = pl.DataFrame({"chromosome": chromosome.astype(str), "position": position}).with_columns(
        id=pl.format(name + "{}_{}", "chromosome", "position"), effect_allele=pl.lit("A"), other_allele=pl.lit("G")
    )
    effects = []
    for trait in range(max(options.traits, options.many_traits)):
        causal, beta = biobank.draw_causal(frequency, chromosome % 2 == 1, *size, rng)
        effects.append(pl.DataFrame({"variant": causal, "trait": np.full(len(causal), trait), "beta": beta}))
    return Plan(stream, variants, frequency, pl.concat(effects))


def _array_block(frequency: NDArray, ancestry: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    copies = biobank.draw_copies(frequency, ancestry, rng)
    return copies * np.int16(biobank.STEPS), pack(biobank.with_missing_calls(copies, rng))


def _imputed_block(frequency: NDArray, ancestry: NDArray, rng: np.random.Generator) -> tuple[NDArray, list[bytes]]:
    dosages = biobank.draw_dosages(frequency, ancestry, rng)
    return dosages, [bgen_block(row) for row in dosages]


def _traits(
    options: BiobankOptions, cohort: Cohort, covariates: dict[str, NDArray], genetic: NDArray
) -> Iterator[tuple[str, pl.DataFrame]]:
    """The quantitative trait and the disease of one number share their genetic value."""
    scaled = np.array([(column - column.mean()) / column.std() for column in covariates.values()])

    def table(stream: int, letter: str, count: int) -> pl.DataFrame:
        columns = {}
        for index in range(count):
            rng = np.random.default_rng([options.seed, stream, index])
            columns[f"{letter}{index + 1}"] = biobank.draw_trait(
                genetic[index], scaled, cohort, stream == DISEASES, rng
            )
        return pl.DataFrame(columns, nan_to_null=True)

    yield ".quantitative.pheno", table(QUANTITATIVE, "q", options.traits)
    yield ".diseases.pheno", table(DISEASES, "d", options.traits).cast(pl.Int8)
    if options.many_traits:
        yield ".many.pheno", table(QUANTITATIVE, "q", options.many_traits)


def _effects_table(plan: Plan) -> pl.DataFrame:
    causal = plan.variants[plan.effects["variant"]].select("chromosome", "effect_allele", rsid="id")
    return causal.with_columns(trait=plan.effects["trait"] + 1, beta=plan.effects["beta"])

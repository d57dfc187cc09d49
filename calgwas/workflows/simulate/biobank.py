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
from calgwas.io.genotypes.dosage_writers import NO_CALL, bgen_block, bgen_writer, pgen_writer
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.resources import available_threads
from calgwas.workflows.runtime.scheduler import Runner, start_runner
from calgwas.workflows.simulate.cohort import sample_ids, write_table

BLOCK = 16  # variants that are drawn together. Linkage ends at a block's edge.
CHROMOSOME_BASES = 130_000_000
SAMPLES, ARRAY, IMPUTED, QUANTITATIVE, DISEASES, SEQUENCED, HIDDEN = range(7)  # each has its own random numbers
SEQUENCED_PER_IMPUTED = 10
CALLS_AT_ONCE = 1 << 23
TRAIT_FILES = (".quantitative.pheno", ".diseases.pheno", ".notable.pheno", ".many.pheno")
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
    sequenced_variants: int | None = None


@dataclass(frozen=True)
class Plan:
    """One fileset's variants, before their genotypes are drawn."""

    stream: int
    variants: pl.DataFrame
    frequency: NDArray
    leaning: NDArray
    effects: pl.DataFrame  # variant and trait, as indices, and beta


@dataclass(frozen=True)
class Drawing:
    seed: int
    people: biobank.People
    genetic: NDArray  # (traits, samples), which grows as variants are drawn
    runner: Runner
    listener: Listener

    def blocks(
        self, plan: Plan, task: str, draw: Callable[..., Any], size: int = BLOCK
    ) -> Iterator[tuple[pl.DataFrame, Any]]:
        """Each block's variants, and what is written. `draw` gives its true dosages in steps, and that."""
        starts, effects = range(0, len(plan.variants), size), plan.effects.rows_by_key("variant")
        tasks = (
            (plan.frequency[at : at + size], plan.leaning[at : at + size], self.people, self._rng(plan, at))
            for at in starts
        )
        for start, (dosages, encoded) in zip(starts, self.runner.map(draw, tasks), strict=True):
            for variant, row in enumerate(dosages, start):
                for trait, beta in effects.get(variant, ()):
                    self.genetic[trait] += np.float32(beta / biobank.STEPS) * row
            yield plan.variants[start : start + size], encoded
            self.listener.progress(task, min(start + size, len(plan.variants)), len(plan.variants))

    def _rng(self, plan: Plan, first: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, plan.stream, 1, first])


def simulate_biobank(options: BiobankOptions, out: str, threads: int | None, listener: Listener) -> None:
    import_extra("pgenlib", "pgen", "simulate biobank")
    rng = np.random.default_rng([options.seed, SAMPLES])
    cohort, ids = draw_cohort(options.samples, rng), sample_ids(options.samples)
    covariates, samples = biobank.draw_covariates(cohort, rng), ids.with_columns(sex=cohort.sex, phenotype=None)
    array, imputed, sequenced = (_plan(options, stream) for stream in (ARRAY, IMPUTED, SEQUENCED))
    people = biobank.People.of(cohort, np.random.default_rng([options.seed, HIDDEN]))
    genetic = np.zeros((max(options.traits, options.many_traits), options.samples), np.float32)
    with locked(out), start_runner(None, threads or available_threads()) as runner:
        with writing(out):  # an earlier simulation's traits do not belong to the new genotypes
            for suffix in (
                LAST_WRITTEN,
                *TRAIT_FILES,
                ".effects",
                ".sequenced.pgen",
                ".sequenced.pvar",
                ".sequenced.psam",
            ):
                remove(with_suffix(out, suffix))
        drawing = Drawing(options.seed, people, genetic, runner, listener)
        calls = drawing.blocks(array, "Simulating the array", _array_block)
        write_plink(f"{out}.array", samples, calls)
        files = (f"{out}.imputed", samples, imputed.variants)
        with pgen_writer(*files) as append_to_pgen, bgen_writer(*files) as append_to_bgen:
            for _, (dosages, blocks) in drawing.blocks(imputed, "Simulating dosages", _imputed_block):
                append_to_pgen(dosages)
                for block in blocks:
                    append_to_bgen(block)
        if len(sequenced.variants):
            with pgen_writer(f"{out}.sequenced", samples, sequenced.variants, hard=True) as append_to_pgen:
                size = max(CALLS_AT_ONCE // options.samples, 1)
                for _, copies in drawing.blocks(sequenced, "Simulating genomes", _sequenced_block, size):
                    append_to_pgen(copies)
        write_table(out, ".covar", ids.with_columns(**covariates))
        for suffix, traits in _traits(options, cohort, covariates, genetic, people.hidden):
            write_table(out, suffix, ids.hstack(traits))
        write_table(out, ".effects", pl.concat(map(_effects_table, (array, imputed))))
        write_table(out, LAST_WRITTEN, ids.with_columns(population=pl.Series(POPULATIONS).gather(cohort.population)))
    filesets = ", ".join([".array", ".imputed", *[".sequenced"] * bool(len(sequenced.variants))])
    listener.info(f"Wrote the filesets {out}{filesets}, and {out}.covar, .*.pheno, .effects and .samples.")


def _plan(options: BiobankOptions, stream: int) -> Plan:
    rng = np.random.default_rng([options.seed, stream, 0])
    if stream == ARRAY:
        name, frequency = "array", biobank.array_frequencies(options.array_variants, rng)
        size = biobank.ARRAY_CAUSAL, biobank.ARRAY_HERITABILITY
    elif stream == SEQUENCED:
        count = options.sequenced_variants
        count = SEQUENCED_PER_IMPUTED * options.imputed_variants if count is None else count
        name, frequency, size = "sequenced", biobank.sequenced_frequencies(count, options.samples, rng), (0, 0.0)
    else:
        name, frequency = "imputed", biobank.imputed_frequencies(options.imputed_variants, rng)
        size = biobank.IMPUTED_CAUSAL, biobank.IMPUTED_HERITABILITY
    # A chromosome is made of whole blocks, so no linkage reaches from an odd one to an even one.
    count, spread = len(frequency), HUMAN_AUTOSOMES if stream == ARRAY else options.imputed_chromosomes
    chromosome = 1 + np.arange(count) // BLOCK * spread // max(spread, -(-count // BLOCK))
    rank = np.arange(count) - np.searchsorted(chromosome, chromosome)
    position = 1 + stream + rank * (CHROMOSOME_BASES // (rank.max(initial=0) + 1))
    variants = pl.DataFrame({"chromosome": chromosome.astype(str), "position": position}).with_columns(
        id=pl.format(name + "{}_{}", "chromosome", "position"), effect_allele=pl.lit("A"), other_allele=pl.lit("G")
    )
    effects = []
    for trait in range(max(options.traits, options.many_traits)):
        causal, beta = biobank.draw_causal(frequency, chromosome % 2 == 1, *size, rng)
        effects.append(pl.DataFrame({"variant": causal, "trait": np.full(len(causal), trait), "beta": beta}))
    follows = stream != ARRAY and count > 0
    leaning = biobank.draw_leanings(frequency, options.samples, rng) if follows else np.zeros(count)
    return Plan(stream, variants, frequency, leaning, pl.concat(effects))


def _array_block(
    frequency: NDArray, leaning: NDArray, people: biobank.People, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    copies = biobank.draw_copies(frequency, leaning, people, rng)
    return copies * np.int16(biobank.STEPS), pack(biobank.with_missing_calls(copies, biobank.MISSING_CALLS, -1, rng))


def _imputed_block(
    frequency: NDArray, leaning: NDArray, people: biobank.People, rng: np.random.Generator
) -> tuple[NDArray, tuple[NDArray, list[bytes]]]:
    dosages = biobank.draw_dosages(frequency, leaning, people, rng)
    return dosages, (dosages, [bgen_block(row) for row in dosages])


def _sequenced_block(
    frequency: NDArray, leaning: NDArray, people: biobank.People, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """None of them is causal, so no trait needs their dosages."""
    copies = biobank.draw_sequenced(frequency, leaning, people, rng)
    return copies[:0], biobank.with_missing_calls(copies, biobank.MISSING_SEQUENCED, NO_CALL, rng)


def _traits(
    options: BiobankOptions, cohort: Cohort, covariates: dict[str, NDArray], genetic: NDArray, hidden: NDArray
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

    yield ".quantitative.pheno", (quantitative := table(QUANTITATIVE, "q", options.traits))
    yield ".notable.pheno", quantitative.select(pl.all() + pl.Series(hidden))
    yield ".diseases.pheno", table(DISEASES, "d", options.traits).cast(pl.Int8)
    if options.many_traits:
        yield ".many.pheno", table(QUANTITATIVE, "q", options.many_traits)


def _effects_table(plan: Plan) -> pl.DataFrame:
    causal = plan.variants[plan.effects["variant"]].select("chromosome", "effect_allele", rsid="id")
    return causal.with_columns(trait=plan.effects["trait"] + 1, beta=plan.effects["beta"])

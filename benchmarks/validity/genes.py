"""Gene tests under the null, on alleles that are private to a population or a site, linked, or run in families."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.data import WORK, Genotypes, calgwas
from benchmarks.validity.checks import Row
from calgwas.gwas.simulate.cohort import POPULATIONS, draw_disease
from calgwas.kernels.packed import pack

TESTS = {"p_burden": "burden", "p_skat": "SKAT", "p_skato": "SKAT-O", "p_acatv": "ACAT-V", "p_value": "combined"}
N_SAMPLES, N_GENES, DRAWS = 6000, 4500, 12
KINDS = ("population", "site", "haplotype")  # to which a gene's alleles belong
GENE_BASES = 100


@dataclass(frozen=True)
class People:
    data: Genotypes
    population: NDArray
    ancestry: NDArray  # (populations, samples) shares
    family: NDArray
    site: NDArray  # a covariate


def make_people(name: str, *flags: object) -> People:
    if not Path(f"{WORK / name}.effects").exists():
        calgwas("simulate", "cohort", "--samples", N_SAMPLES, "--variants", 12_000, *flags, "--out", WORK / name)
    truth = pl.read_csv(f"{WORK / name}.samples", separator="\t", infer_schema=False)
    population, family = (
        np.unique(truth[column].to_numpy(), return_inverse=True)[1]
        for column in ("population", "family" if "family" in truth else "IID")
    )
    ancestry = truth.select(POPULATIONS[:-1]).cast(pl.Float64).to_numpy().T
    site = np.random.default_rng(0).random(N_SAMPLES)
    return People(Genotypes(WORK / name), population, ancestry, family, site[family] < 0.15)


def _gene(people: People, kind: str, rng: np.random.Generator) -> NDArray:
    """(variants, samples). An allele arises in some families, and each of their members has it by a toss."""
    share = people.site if kind == "site" else rng.choice(people.ancestry)
    chance = np.bincount(people.family, share) / np.bincount(people.family).clip(1) / share.sum()
    copies = np.zeros((rng.integers(4, 25), N_SAMPLES), np.int8)

    def carriers(count: float) -> NDArray:
        members = np.flatnonzero((rng.random(len(chance)) < 2 * count * chance)[people.family])
        return members[rng.random(len(members)) < 0.5]

    core = carriers(rng.uniform(5, 25))
    for row in copies:
        row[carriers(np.exp(rng.uniform(0, np.log(15 if kind == "haplotype" else 60))))] = 1
        row[core] |= kind == "haplotype" and rng.random() < 0.5
    return copies


def make_exome(people: People, n_genes: int) -> tuple[Genotypes, Path]:
    """The genes' kinds take turns. They lie on one chromosome, which the traits do not depend on."""
    rng, chunks, name = np.random.default_rng(1), [], f"{people.data.prefix.name}_exome"
    for gene in range(n_genes):
        copies = _gene(people, KINDS[gene % len(KINDS)], rng)
        variants = pl.DataFrame({"position": gene * GENE_BASES + 1 + np.arange(len(copies))}).with_columns(
            chromosome=pl.lit("2"), id=pl.format("v{}", "position"), effect_allele=pl.lit("A"), other_allele=pl.lit("G")
        )
        chunks.append((variants, pack(copies)))
    lines = (f"2\t{gene * GENE_BASES}\t{(gene + 1) * GENE_BASES}\tg{gene}\n" for gene in range(n_genes))
    (regions := WORK / f"{name}.regions").write_text("".join(lines))
    return people.data.rewritten(name, chunks), regions


def unrelated_traits(people: People, rng: np.random.Generator) -> dict[str, NDArray]:
    noise, shift = rng.standard_normal(N_SAMPLES), np.array([0, 1, -1, 0.5, -0.5])[people.population]
    return {
        "spread differs by ancestry and by a covariate": shift + noise * np.exp(shift / 2) * (1 + 1.5 * people.site),
        "skewed, and spread differs by ancestry": np.exp(noise + shift / 2),
        "prevalence differs by ancestry and by a covariate": 1 + draw_disease(shift + people.site, 0.1, rng),
        "2% cases": 1 + draw_disease(shift / 2, 0.02, rng),
    }


def _siblings_traits(people: People, rng: np.random.Generator) -> dict[str, NDArray]:
    home, noise = rng.normal(0, np.sqrt(0.5), (2, N_SAMPLES))
    value = home[people.family] + noise
    return {"normal": value, "skewed": np.exp(0.8 * value), "5% cases": 1 + draw_disease(4 * value, 0.05, rng)}


def _rows(on: str, people: People, draws: list[dict[str, NDArray]]) -> Iterator[Row]:
    traits = {f"t{form}_{at}": values for at, draw in enumerate(draws) for form, values in enumerate(draw.values())}
    (exome, regions), out = make_exome(people, N_GENES), WORK / f"{people.data.prefix.name}_run"
    study = [
        "--pheno",
        people.data.table("traits", traits),
        "--covar",
        people.data.table("site", {"site": people.site + 0}),
    ]
    calgwas("fit", "--bfile", people.data.prefix, *study, "--out", out)
    calgwas("genes", "--bfile", exome.prefix, "--fit", f"{out}.fit", "--regions", regions, "--out", out)
    checks = [(name, f"t{form}_*", 1e-3, 1.5) for form, name in enumerate(draws[0])] + [("all traits", "t*", 1e-4, 2.0)]
    for name, pattern, level, bound in checks:
        table = pl.read_csv(f"{out}.{pattern}.genes.tsv", separator="\t", null_values="NA", infer_schema_length=None)
        yield from null_rows(f"Genes, {on}; {name}", table, level, bound)


def null_rows(on: str, table: pl.DataFrame, level: float, bound: float) -> Iterator[Row]:
    table = table.filter(pl.col("aaf_bin") > 0)
    for column, test in TESTS.items():
        excess = (table[column] < level).sum() / table[column].count() / level
        yield Row(on, f"{test}: false positives at p < {level}", excess, None, bound)


def genes() -> Iterator[Row]:
    rng, people = np.random.default_rng(2), make_people("strangers")
    yield from _rows("unrelated", people, [unrelated_traits(people, rng) for _ in range(DRAWS)])


def genes_of_siblings() -> Iterator[Row]:
    rng, people = np.random.default_rng(3), make_people("sibships", "--related", 0.75, "--families", "siblings")
    yield from _rows("siblings", people, [_siblings_traits(people, rng) for _ in range(DRAWS)])

"""Checks among relatives: simulated families, and real inbred rice."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.data import WORK, Genotypes, calgwas
from benchmarks.validity.checks import Row, agreement, excess, mean_chi2, null_rows, polygenic
from benchmarks.validity.tools import exact_mixed_model, ours
from calgwas.gwas.ancestry.components import k_means
from calgwas.gwas.simulate.cohort import draw_disease
from calgwas.kernels.packed import pack

# The kind, the samples, their share in families, and the draws of each trait. The first three have a ridge, and the
# last a cross-fitted score, which is quick. The mice and the rice use the whole kinship.
COHORTS = (
    ("siblings", 6000, 0.75, 24),
    ("twins", 3000, 0.75, 24),
    ("parents", 6000, 0.75, 24),
    ("mixed", 6000, 0.15, 32),
)


def _cohort(kind: str, n_samples: int, share: float) -> tuple[Genotypes, NDArray]:
    prefix = WORK / f"{kind}{n_samples}"
    if not Path(f"{prefix}.effects").exists():
        flags = ["--samples", n_samples, "--variants", 30_000, "--related", share, "--families", kind]
        calgwas("simulate", "cohort", *flags, "--out", prefix)
    family = pl.read_csv(f"{prefix}.samples", separator="\t", infer_schema=False)["family"].to_numpy()
    return Genotypes(prefix), np.unique(family, return_inverse=True)[1]


def _mostly_southern(data: Genotypes) -> NDArray:
    """The variants that have most of their variance in the most diverse population, whose kinship is the largest."""
    population = pl.read_csv(f"{data.prefix}.samples", separator="\t")["population"].to_numpy()
    copies = data.copies(np.arange(len(data.variants)))
    spread = {
        name: copies[:, population == name].var(axis=1, dtype=np.float32) * np.sum(population == name)
        for name in set(population)
    }
    return spread["south"] > 0.6 * sum(spread.values())


def families() -> Iterator[Row]:
    """Genes explain 40% of each trait, and a shared home 30%."""
    for kind, n_samples, share, draws in COHORTS:
        data, family = _cohort(kind, n_samples, share)
        rng, southern = np.random.default_rng(10), _mostly_southern(data)

        def draw(data: Genotypes = data, family: NDArray = family, rng: np.random.Generator = rng) -> NDArray:
            home, noise = rng.normal(0, np.sqrt(0.3), (2, len(family)))
            return np.sqrt(0.8) * polygenic(data, 200, rng)[1] + home[family] + noise

        forms = {
            "normal": lambda y: y,
            "skewed": lambda y: np.exp(0.8 * y),
            "5% cases": lambda y, rng=rng: 1 + draw_disease(4 * y, 0.05, rng),
        }
        result = ours(
            data, {f"t{index}_{at}": form(draw()) for index, form in enumerate(forms.values()) for at in range(draws)}
        )
        for index, name in enumerate(forms):
            found = result[index * draws : (index + 1) * draws]
            on = f"{n_samples:,} samples, {share:.0%} in families ({kind}); {name}"
            yield Row(on, "mean χ² of null variants", mean_chi2(found, data.even), 0.95, 1.04)
            yield Row(on, "the same, alleles of one ancestry", mean_chi2(found, data.even & southern), 0.9, 1.1)
            yield Row(on, "false positives at p < 0.001", excess(found, data.even), None, 1.25)
            yield Row(on, "the same, alleles under 1%", excess(found, data.even & (found.maf < 0.01)), None, 1.25)


def rice(prefix: Path) -> Iterator[Row]:
    data, on = Genotypes(prefix), "Rice, as shipped"
    table = pl.read_csv(f"{prefix}.csv", null_values="NA", schema_overrides={"IID": pl.String})
    table = data.samples.select("iid").join(table, left_on="iid", right_on="IID", how="left", maintain_order="left")
    traits = {name: table[name].to_numpy() for name in table.columns[1:]}
    result, height = ours(data, traits), next(at for at, name in enumerate(traits) if "height" in name.lower())
    sd1 = int(np.flatnonzero((data.chromosome == 1) & (data.variants["position"].to_numpy() == 38_111_539))[0])
    for name, p, low in zip(("root Na/K", "height", "flowering"), result.p, (8.5, 6.5, 9), strict=True):
        yield Row(on, f"{name}: the largest −log10 p", -np.log10(np.nanmin(p)), low)
    yield Row(on, "height at SD1: −log10 p", -np.log10(result.p[height, sd1]), 4)
    yield Row(on, "height at SD1: beta", result.beta[height, sd1], None, -9.5)
    exact = exact_mixed_model(data, traits)
    yield Row(on, "correlation of −log10 p with the exact model's", agreement(result, exact))
    copies = data.copies(np.arange(len(data.variants)))
    well_called = (copies < 0).mean(axis=1) < 0.01
    called = replace(result, p=np.where(well_called, result.p, np.nan))
    yield Row(on, "the same, variants with 99% of their calls", agreement(called, exact))
    variants = data.variants.with_columns(effect_allele="other_allele", other_allele="effect_allele")
    flipped = data.rewritten("flipped", [(variants, pack(np.where(copies < 0, -1, 2 - copies)))])
    for change, sign, other in (
        ("another seed", 1, ours(data, traits, "--seed", 2)),
        ("the other allele", -1, ours(flipped, traits)),
    ):
        gaps = np.abs(result.beta / result.error - sign * other.beta / other.error)
        yield Row(on, f"change in z with {change}, the median", np.nanmedian(gaps), None, 0.1)
    yield from _simulated_on_rice(data, well_called)


def _simulated_on_rice(data: Genotypes, well_called: NDArray) -> Iterator[Row]:
    """A subpopulation is one of five clusters of the first four components.

    Causal variants are well called. Else the truth would hold the mean for each missing call, which no plant has.
    """
    rng, some = np.random.default_rng(0), data.filled(np.arange(0, len(data.variants), 10))
    _, values, vectors = np.linalg.svd(some - some.mean(axis=1, keepdims=True), full_matrices=False)
    population, draws = k_means(vectors[:4] * values[:4, None], 5), 30
    noises = {
        "simulated": lambda draw: rng.normal(0, 0.6, len(population)),
        "one subpopulation has 2.5 times the noise": lambda draw: rng.normal(
            0, np.where(population == draw % 5, 1.5, 0.6)
        ),
        "each subpopulation has its own mean": lambda draw: rng.normal(rng.normal(0, 1.5, 5)[population], 0.6),
    }
    for name, noise in noises.items():
        causal, genetic = zip(*(polygenic(data, 30, rng, well_called) for _ in range(draws)), strict=True)
        traits, on = {f"t{draw}": value + noise(draw) for draw, value in enumerate(genetic)}, f"Rice; {name}"
        result, exact = ours(data, traits), exact_mixed_model(data, traits)
        yield from null_rows(on, data.even, result, {"exact mixed model": exact}, 0.08)
        power = mean_chi2(result, np.array(causal)) / mean_chi2(exact, np.array(causal))
        # Where subpopulations have means of their own, the exact model's χ² is inflated, for null variants too.
        yield Row(on, "causal χ² over the exact mixed model's", power, 0.9 if "mean" in name else 0.95)

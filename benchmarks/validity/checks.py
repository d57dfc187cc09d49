"""Each check yields rows: what was measured, the bounds that it should keep, and the peers' figures beside it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks import data as sets
from benchmarks.data import WORK, Genotypes, calgwas, run
from benchmarks.validity.tools import Result, Traits, exact_mixed_model, ours, plink
from calgwas.gwas.simulate.cohort import POPULATIONS, Cohort, draw_disease, draw_effects, draw_traits
from calgwas.kernels.packed import pack

DRAWS = 6
PLINK = "PLINK 2"


@dataclass(frozen=True)
class Row:
    on: str
    figure: str
    value: float
    low: float | None = None
    high: float | None = None
    peers: dict[str, float] = field(default_factory=dict)

    @property
    def holds(self) -> bool:
        return (self.low is None or self.value >= self.low) and (self.high is None or self.value <= self.high)


def excess(result: Result, where: NDArray, level: float = 1e-3) -> float:
    p = result.p[where & ~np.isnan(result.p)]
    return float((p < level).mean() / level)


def mean_chi2(result: Result, where: NDArray) -> float:
    return float(np.nanmean(np.where(where, result.chi2, np.nan)))


def null_rows(on: str, nulls: NDArray, result: Result, peers: dict[str, Result], slack: float = 0.05) -> Iterator[Row]:
    def row(figure: str, measure: Callable[[Result], float], low: float | None, high: float) -> Row:
        return Row(on, figure, measure(result), low, high, {name: measure(peer) for name, peer in peers.items()})

    yield row("mean χ² of null variants", lambda found: mean_chi2(found, nulls), 1 - slack, 1 + slack)
    yield row("false positives at p < 0.001", lambda found: excess(found, nulls), None, 1.5)


def agreement(first: Result, second: Result) -> float:
    both = ~np.isnan(first.p + second.p)
    return float(np.corrcoef(np.log(first.p[both]), np.log(second.p[both]))[0, 1])


def slope(result: Result, effects: NDArray, weights: NDArray) -> float:
    """Of estimated on true effects, through the origin."""
    return float(np.nansum(result.beta * effects * weights) / np.sum(~np.isnan(result.beta) * effects**2 * weights))


class Simulated:
    """The default cohort, with fresh draws of its traits."""

    def __init__(self) -> None:
        self.data = sets.cohort()
        truth = pl.read_csv(f"{self.data.prefix}.samples", separator="\t")
        population = truth["population"].cast(pl.Enum(POPULATIONS)).to_physical().to_numpy()
        self.cohort = Cohort(population, self.data.ancestry, self.data.samples["sex"].to_numpy())
        self.genetic = truth["genetic"].to_numpy()
        self.effects = pl.read_csv(f"{self.data.prefix}.effects", separator="\t")["beta"].to_numpy()

    def draws(self, trait: str, count: int, genetic: NDArray | None = None) -> Traits:
        genetic = self.genetic if genetic is None else genetic
        rng = np.random.default_rng([count, *trait.encode()])
        return {f"{trait}{draw}": draw_traits(self.cohort, genetic, 0.5, rng)[trait] for draw in range(count)}


def quantitative() -> Iterator[Row]:
    simulated = Simulated()
    data, causal = simulated.data, simulated.effects != 0
    for trait, on in (("mean", "Cohort; the mean differs"), ("spread", "Cohort; the spread differs too")):
        traits = simulated.draws(trait, DRAWS)
        result, peer = ours(data, traits), plink(data, traits)
        yield from null_rows(on, data.even, result, {PLINK: peer})
        rare = data.even & (result.maf[0] < 0.02)
        yield Row(on, "the same, alleles under 2%", excess(result, rare), None, 1.6, {PLINK: excess(peer, rare)})
        variance = result.frequency * (1 - result.frequency)
        slopes = [slope(found, simulated.effects, variance) for found in (result, peer)]
        yield Row(on, "slope of estimated on true effects", slopes[0], 0.92, 1.08, {PLINK: slopes[1]})
        power = mean_chi2(result, causal) / mean_chi2(peer, causal)
        yield Row(on, "causal χ² over PLINK 2's", power, 1.10)
        if trait == "spread":
            weighted = ours(data, traits, "--precision-weights")
            yield from null_rows(f"{on}; with `--precision-weights`", data.even, weighted, {})
            power = mean_chi2(weighted, causal) / mean_chi2(peer, causal)
            yield Row(f"{on}; with `--precision-weights`", "causal χ² over PLINK 2's", power, 1.5)


def disease() -> Iterator[Row]:
    simulated, on = Simulated(), "Cohort; 4% cases, prevalence differs"
    data = simulated.data
    result = ours(data, simulated.draws("disease", DRAWS))
    yield Row(on, "false positives at p < 0.001", excess(result, data.even), None, 1.4)
    yield Row(on, "the same, alleles under 2%", excess(result, data.even & (result.maf < 0.02)), None, 1.6)
    result = ours(data, simulated.draws("disease", 40, np.zeros(len(data.samples))))
    yield Row(on, "false positives at p < 0.00001, in 40 traits", excess(result, data.even | data.odd, 1e-5), 0.5, 2)


def _unlinked(data: Genotypes, per_chromosome: int, lowest_maf: float, rng: np.random.Generator) -> NDArray:
    """Variants spread evenly along each chromosome."""
    chosen = []
    for chromosome in np.unique(data.chromosome):
        for stretch in np.array_split(np.flatnonzero(data.chromosome == chromosome), per_chromosome):
            candidates = rng.choice(stretch[len(stretch) // 3 : -len(stretch) // 3], 60)
            chosen.append(candidates[np.argmax(np.abs(data.copies(candidates).mean(axis=1) - 1) < 1 - 2 * lowest_maf)])
    return np.array(chosen)


def effects() -> Iterator[Row]:
    simulated, rng = Simulated(), np.random.default_rng(2)
    data, traits, truth = simulated.data, {}, np.zeros((2 * DRAWS, 100_000))
    for draw in range(DRAWS):
        causal = rng.choice(_unlinked(data, 1, 0.05, rng), 5, replace=False)
        truth[draw, causal] = rng.choice([-1, 1], 5) * rng.uniform(0.3, 0.6, 5)
        traits[f"disease{draw}"] = draw_disease(truth[draw, causal] @ data.copies(causal), 0.1, rng)
    for draw in range(DRAWS, 2 * DRAWS):
        causal = _unlinked(data, 5, 0.005, rng)
        truth[draw, causal] = draw_effects(data.copies(causal), 0.3, rng)
        genetic = truth[draw, causal] @ data.copies(causal)
        traits[f"trait{draw}"] = draw_traits(simulated.cohort, genetic, 0.3, rng)["spread" if draw % 2 else "mean"]
    result = ours(data, traits)
    causal = truth != 0
    ratio = (result.beta[:DRAWS][causal[:DRAWS]] / truth[:DRAWS][causal[:DRAWS]]).mean()
    yield Row("Cohort; logistic disease, 5 causal SNPs", "log odds ratio over the truth", ratio, 0.9, 1.1)
    covered = (np.abs(result.beta - truth) < 1.96 * result.error)[DRAWS:][causal[DRAWS:]]
    yield Row(
        "Cohort; 100 unlinked causal SNPs", f"coverage of {len(covered)} 95% intervals", covered.mean(), 0.93, 0.97
    )


def missing() -> Iterator[Row]:
    simulated, rng = Simulated(), np.random.default_rng(3)
    data, population, traits = simulated.data, simulated.cohort.population, simulated.draws("spread", DRAWS)
    halved = {
        name: np.where((population == 1) & (rng.random(len(values)) < 0.5), np.nan, values)
        for name, values in traits.items()
    }
    on = "Cohort; spread differs; trait missing in half of one population"
    yield from null_rows(on, data.even, ours(data, halved), {PLINK: plink(data, halved)})
    gappy = data.with_missing_calls("gappy", np.array([0.02, 0.12, 0.03, 0.05, 0.05])[population], rng)
    yield from null_rows(
        "Cohort; spread differs; 5% missing calls, 2% to 12% by population", data.even, ours(gappy, traits), {}
    )


def x_chromosome() -> Iterator[Row]:
    """Four even chromosomes become X. Each male keeps one of his alleles."""
    simulated, rng = Simulated(), np.random.default_rng(4)
    data, male, chunks = simulated.data, simulated.cohort.sex == 1, []
    for chromosome in sorted(np.unique(data.chromosome), key=lambda number: number in (2, 4, 6, 8)):
        rows = np.flatnonzero(data.chromosome == chromosome)
        copies, variants = data.copies(rows), data.variants[rows]
        if chromosome in (2, 4, 6, 8):
            copies = np.where(male & (copies == 1), 2 * rng.integers(2, size=copies.shape, dtype=np.int8), copies)
            variants = variants.with_columns(chromosome=pl.lit("23"), position=pl.col("position") + chromosome * 10**7)
        chunks.append((variants, pack(copies)))
    data = data.rewritten("with_x", chunks)
    draws = simulated.draws("mean", 2 * DRAWS)
    traits = {name: values + male * (1 + 2 * rng.standard_normal(len(male))) for name, values in draws.items()}
    result, peer = ours(data, traits), plink(data, traits, None, "--chr", "X")
    yield from null_rows("Cohort's X; mean and spread differ by sex", data.chromosome == 23, result, {PLINK: peer})


def polygenic(
    data: Genotypes, count: int, rng: np.random.Generator, among: NDArray | bool = True
) -> tuple[NDArray, NDArray]:
    """Which variants are causal, and a genetic value of variance 0.5."""
    candidates = rng.choice(np.flatnonzero(data.odd & among), 3 * count, replace=False)
    causal = candidates[np.abs(data.filled(candidates).mean(axis=1) - 1) < 0.9][:count]
    copies = data.filled(causal)
    return np.isin(np.arange(len(data.variants)), causal), draw_effects(copies, 0.5, rng) @ copies


def mice() -> Iterator[Row]:
    data, rng, on = sets.mice(), np.random.default_rng(5), "Mice; 8 traits of heritability 0.5"
    causal, genetic = zip(*(polygenic(data, 50, rng) for _ in range(8)), strict=True)
    traits = {f"t{draw}": value + rng.normal(0, np.sqrt(0.5), len(value)) for draw, value in enumerate(genetic)}
    result, exact = ours(data, traits), exact_mixed_model(data, traits)
    yield from null_rows(on, data.even, result, {PLINK: plink(data, traits), "exact mixed model": exact}, 0.08)
    power = mean_chi2(result, np.array(causal)) / mean_chi2(exact, np.array(causal))
    yield Row(on, "causal χ² over the exact mixed model's", power, 0.95)
    yield Row(on, "correlation of −log10 p with the exact model's", agreement(result, exact))

    calgwas("assoc", "--bfile", data.prefix, "--out", WORK / "shipped", "--no-report")
    top = (
        pl.read_csv(WORK / "shipped.PHENO1.tsv", separator="\t", null_values="NA").drop_nulls("p_value").sort("p_value")
    )
    run("gemma", "-bfile", data.prefix, "-gk", "-outdir", WORK, "-o", "gemma")
    run("gemma", "-bfile", data.prefix, "-k", WORK / "gemma.cXX.txt", "-lmm", "-outdir", WORK, "-o", "gemma")
    theirs = pl.read_csv(WORK / "gemma.assoc.txt", separator="\t").sort("p_wald")
    yield Row("Mice, as shipped", "top hit's chromosome", top["chromosome"][0], 17, 17, {"GEMMA": theirs["chr"][0]})
    rank = theirs["rs"].index_of(top["rsid"][0])
    yield Row("Mice, as shipped", "top hit's rank among GEMMA's", np.inf if rank is None else rank + 1, None, 10)
    calgwas("assoc", "--bfile", data.prefix, "--out", WORK / "shipped", "--no-report", "--baseline", "lmm")
    both = pl.read_csv(WORK / "shipped.PHENO1.tsv", separator="\t", null_values="NA").join(
        theirs, left_on="rsid", right_on="rs"
    )
    alike = np.corrcoef(both["neg_log_10_p_value"], -both["p_wald"].log10())[0, 1]
    yield Row("Mice, as shipped", "`--baseline lmm`: correlation of −log10 p with GEMMA's", alike, 0.999)


def hapmap3(prefix: Path) -> Iterator[Row]:
    data, rng = Genotypes(prefix), np.random.default_rng(6)
    labels = pl.read_csv(f"{prefix}.populations.txt", separator="\t", infer_schema=False)
    population = data.samples.join(labels, left_on="iid", right_on="IID", how="left", maintain_order="left")[
        "population"
    ]
    african, asian = (
        population.is_in(codes).to_numpy() for codes in (["ASW", "LWK", "MKK", "YRI"], ["CHB", "CHD", "JPT"])
    )
    traits = {
        f"t{draw}": polygenic(data, 50, rng)[1] + african - 0.5 * asian + rng.normal(0, np.where(african, 2.0, 0.7))
        for draw in range(20)
    }
    on = "HapMap 3; mean and spread differ by continent"
    yield from null_rows(on, data.even, ours(data, traits), {PLINK: plink(data, traits)})


def europeans() -> Iterator[Row]:
    """One variant explains 40% of the trait. A score takes that noise out of the others' betas, and PLINK does not."""
    data = sets.europeans()
    shipped = pl.read_csv(f"{data.prefix}.pheno.covars", separator=" ", null_values=["NA", "-9"])
    shipped = data.samples.join(shipped, left_on="iid", right_on="IID", how="left", maintain_order="left")
    traits = {"PHENO": shipped["PHENO"].to_numpy()}
    covariates = {name: shipped[name].to_numpy() for name in ("QCOV1", "QCOV2")}
    copies = data.filled(np.arange(len(data.variants)))
    common = np.abs(copies.mean(axis=1) - 1) < 0.9
    scaled = (copies - copies.mean(axis=1, keepdims=True)) / np.maximum(copies.std(axis=1, keepdims=True), 1e-9)
    conditioned = max(np.flatnonzero(common)[::200], key=lambda row: ((scaled @ scaled[row]) ** 2 > 0.2 * 379**2).sum())
    r2 = (scaled @ scaled[conditioned] / len(data.samples)) ** 2
    cases = [("common SNPs", covariates, common)]
    cases.append(
        ("SNPs linked to a covariate SNP", covariates | {"SNP": copies[conditioned]}, common & (r2 > 0.2) & (r2 < 0.98))
    )
    for which, columns, where in cases:
        path = data.table("covariates", columns)
        first = ours(data, traits, "--covar", path, "--outcome-model", "none").beta[0]
        second = plink(data, traits, path).beta[0]
        where = where & ~np.isnan(first + second)
        figure = f"correlation of beta with PLINK 2's, {where.sum():,} {which}"
        yield Row("EUR_subset, with no score", figure, np.corrcoef(first[where], second[where])[0, 1], 0.9)

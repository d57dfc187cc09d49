"""Checks where samples differ within a stratum, where alleles or cases are few, and where an effect is huge."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.data import WORK, Genotypes, calgwas
from benchmarks.validity.checks import PLINK, Row, Simulated, excess
from benchmarks.validity.tools import Result, Traits, ours, plink, plink_components, scanned
from calgwas.kernels.packed import pack


def thinned(data: Genotypes) -> Genotypes:
    """Every tenth variant is enough of a panel for traits that have no genetic part."""
    rows = np.arange(0, len(data.variants), 10)
    return data.rewritten("thin", [(data.variants[rows], pack(data.copies(rows)))])


def fresh(data: Genotypes, chunks: Iterator[NDArray]) -> Genotypes:
    """Variants that the fit has not seen, on chromosome 2."""
    packed = np.concatenate([pack(copies.astype(np.int8)) for copies in chunks])
    names = pl.DataFrame({"position": np.arange(1, len(packed) + 1)}).with_columns(
        chromosome=pl.lit("2"), id=pl.format("v{}", "position"), effect_allele=pl.lit("A"), other_allele=pl.lit("G")
    )
    return data.rewritten("fresh", [(names, packed)])


def _scan(panel: Genotypes, tested: Genotypes, traits: Traits, *flags: object) -> Result:
    calgwas("fit", "--bfile", panel.prefix, "--pheno", panel.table("traits", traits), "--out", WORK / "ours", *flags)
    return scanned(tested, traits)


def covariates() -> Iterator[Row]:
    simulated, rng = Simulated(), np.random.default_rng(7)
    panel, n = thinned(simulated.data), len(simulated.genetic)
    site, haplotypes = rng.integers(12, size=n), rng.random((2, n)) < 0.08
    lead, measures = haplotypes.sum(axis=0), {f"m{index}": rng.standard_normal(n) for index in range(4)}
    sites = {f"site{index}": 1.0 * (site == index) for index in range(1, 12)}
    path = panel.table("covariates", {"lead": 1.0 * lead} | sites | measures)
    components = pl.read_csv(plink_components(simulated.data), separator="\t").select(pl.col("^PC.*$")).to_dict()
    with_components = panel.table("both", {"lead": 1.0 * lead} | sites | measures | components)

    def on_the_lead(count: int) -> NDArray:
        return (haplotypes & (rng.random((count, 2, n), np.float32) < rng.uniform(0.02, 0.8, (count, 1, 1)))).sum(
            axis=1
        )

    def at_the_site(count: int) -> NDArray:
        frequency = np.exp(rng.uniform(np.log(5e-4), np.log(0.1), (count, 1))) * np.where(site == 0, 6, 0.5)
        return (rng.random((2, count, n), np.float32) < frequency).sum(axis=0)

    for alleles, name, exposure in ((at_the_site, "a site", site == 0), (on_the_lead, "a lead variant", lead)):
        tested = fresh(panel, (alleles(500) for _ in range(24)))
        noisy = {f"q{draw}": rng.standard_normal(n) * 2.5**exposure for draw in range(20)}
        ill = {f"d{draw}": 1 + (rng.logistic(size=n) < np.log(4) * exposure - 3.4) for draw in range(20)}
        result = _scan(panel, tested, noisy | ill, "--covar", path)
        peers = {PLINK: excess(plink(tested, noisy, with_components), np.ones(len(tested.variants), bool))}
        for found, what, peer in ((result[:20], "2.5 times the noise", peers), (result[20:], "an odds ratio of 4", {})):
            on = f"Cohort; alleles go with {name}, which is a covariate and has {what}"
            yield Row(on, "false positives at p < 0.001", excess(found, found.frequency > 0), None, 1.3, peer)


def tails() -> Iterator[Row]:
    """50 traits of each kind, and 200,000 variants with 5 to 500 copies, half of them private to one population."""
    simulated, rng = Simulated(), np.random.default_rng(8)
    panel, population = thinned(simulated.data), simulated.cohort.population
    n, copies = len(population), np.exp(rng.uniform(np.log(5), np.log(500), 200_000)).astype(int)
    pools = [np.flatnonzero(population == index) for index in range(5)] + [np.arange(n)] * 5

    def variants(counts: NDArray) -> NDArray:
        rows = np.zeros((len(counts), n), np.int8)
        for row, count in zip(rows, counts, strict=True):
            row[rng.choice(pools[rng.integers(10)], count, replace=False)] = 1
        return rows

    tested = fresh(panel, map(variants, np.array_split(copies, 100)))
    path = panel.table("covariates", {"age": (age := rng.standard_normal(n)), "sex": rng.integers(2, size=n)})
    kinds = {
        "50 cases": lambda: (
            1 + np.isin(np.arange(n), np.argsort(rng.logistic(size=n) + age / 2 + (population == 1))[-50:])
        ),
        "a log-normal trait": lambda: np.exp(rng.normal(0, 0.7, n)) * (1 + simulated.cohort.ancestry[:, 1]) + age,
    }
    for kind, draw in kinds.items():
        result = _scan(panel, tested, {f"t{at}": draw() for at in range(50)}, "--covar", path)
        on = f"Cohort; rare alleles; {kind}"
        yield Row(on, "false positives at p < 0.001", excess(result, copies > 0), None, 1.3)
        yield Row(on, "the same, 5 to 9 copies", excess(result, copies < 10), None, 1.3)
        yield Row(on, "of ten million nulls, those with p < 0.000001", int((result.p < 1e-6).sum()), None, 20)
        yield Row(on, "share that gets a p-value", float(np.mean(~np.isnan(result.p))), 0.99)
    on, some = "Cohort; rare alleles; one unmixed population has a mean of its own", np.arange(0, len(copies), 5)
    tested = tested.rewritten("fewer", [(tested.variants[some], pack(tested.copies(some)))])
    result = _scan(panel, tested, {f"t{at}": rng.standard_normal(n) + (population == 1) for at in range(10)})
    yield Row(on, "false positives at p < 0.001", excess(result, some >= 0), None, 1.3)


def large_effects() -> Iterator[Row]:
    simulated, rng = Simulated(), np.random.default_rng(9)
    data = thinned(simulated.data)
    candidates = np.arange(0, len(data.variants), 50)
    causal = rng.choice(candidates[np.abs(data.copies(candidates).mean(axis=1) - 1) < 0.98], 40, replace=False)
    copies = data.copies(causal)
    effects = np.sqrt(np.resize([1, 4, 19], 40)) / copies.std(axis=1)
    traits = {f"t{at}": effects[at] * copies[at] + rng.standard_normal(copies.shape[1]) for at in range(40)}
    result = ours(data, traits)
    peer = plink(data, traits, plink_components(simulated.data))
    own = (np.arange(40), causal)
    on = "Cohort; one variant explains 50% to 95% of the trait"
    yield Row(
        on, "its standard error over PLINK 2's, the median", np.median(result.error[own] / peer.error[own]), 0.9, 1.1
    )
    yield Row(
        on,
        "its error, in standard errors: the root mean square",
        np.sqrt(np.mean(((result.beta[own] - effects) / result.error[own]) ** 2)),
        0.7,
        1.3,
    )

"""A cohort cut in three and pooled again: rare alleles with few cases, gene tests, and fine-mapping."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtr

from benchmarks.data import WORK, Genotypes, calgwas
from benchmarks.validity import finemap, genes
from benchmarks.validity.checks import Row
from calgwas import meta
from calgwas.gwas.simulate.cohort import draw_disease
from calgwas.io.results.table import read_table
from calgwas.kernels.packed import pack

N_RARE, RARE_DRAWS, N_CAUSAL = 40_000, 40, 12
BANDS = {"under 20 copies": (0, 20), "20 to 200 copies": (20, 200), "200 copies to 5%": (200, 1000)}
N_GENES, WITH_EFFECTS, GENE_DRAWS = 2000, 60, 8


def _cuts(data: Genotypes, ancestry: NDArray | None, rng: np.random.Generator) -> list[Path]:
    """Lists of samples: by ancestry, or at random and of unlike sizes."""
    part = (
        rng.choice(3, len(data.samples), p=[0.5, 0.3, 0.2]) if ancestry is None else ancestry.argmax(axis=1).clip(0, 2)
    )
    paths = [WORK / f"cut{index}.keep" for index in range(3)]
    for index, path in enumerate(paths):
        data.samples.filter(part == index).select("fid", "iid").write_csv(path, separator=" ", include_header=False)
    return paths


def _lacking(data: Genotypes, index: int, share: float, spared: list[str] | None = None) -> list[object]:
    ids = data.variants["id"]
    ids = ids.filter((np.random.default_rng(index).random(len(ids)) < share) & ~ids.is_in(spared or []).to_numpy())
    (path := WORK / f"cut{index}.exclude").write_text("\n".join(ids))
    return ["--exclude", path] * bool(share)


def pooled_rare_alleles() -> Iterator[Row]:
    """The last variants have effects, each in some of the traits."""
    rng, study = np.random.default_rng(0), finemap.simulated()
    data, shares = study.data, np.exp(rng.normal(0, 0.5, (N_RARE, study.data.ancestry.shape[1])))
    frequency, chunks = np.exp(rng.uniform(np.log(1e-4), np.log(0.2), (N_RARE, 1))), []
    frequency[-N_CAUSAL * 4 :] = np.exp(rng.uniform(np.log(2e-3), np.log(0.02), (N_CAUSAL * 4, 1)))
    for rows in np.array_split(np.arange(N_RARE), 40):
        copies = rng.binomial(2, (frequency[rows] * shares[rows] @ data.ancestry.T).clip(0, 1)).astype(np.int8)
        variants = pl.DataFrame({"position": 1 + 100 * rows}).with_columns(
            chromosome=pl.lit("2"), id=pl.format("v{}", "position"), effect_allele=pl.lit("A"), other_allele=pl.lit("G")
        )
        chunks.append((variants, pack(copies)))
    rare, effects = data.rewritten("rare_alleles", chunks), np.zeros((RARE_DRAWS, N_RARE))
    for draw in effects:
        draw[-1 - rng.permutation(N_CAUSAL * 4)[: N_CAUSAL // 4]] = np.log(6)
    traits = {f"t{at}": draw_disease(own[-len(copies) :] @ copies, 0.01, rng) for at, own in enumerate(effects)}
    fit = ["--bfile", data.prefix, "--pheno", data.table("rare.y", traits)]
    for index, keep in enumerate([*_cuts(data, None, rng), None]):
        calgwas("fit", *fit, *["--keep", keep] * bool(keep), "--out", out := WORK / f"cut{index}")
        calgwas("scan", "--bfile", rare.prefix, "--fit", f"{out}.fit", "--parquet", "--out", out)
    found = []
    for trait, truth in zip(traits, effects, strict=True):
        *tables, whole = (pl.read_parquet(WORK / f"cut{index}.{trait}.parquet") for index in range(4))
        weights = np.nan_to_num([one["standard_error"].to_numpy() ** -2 for one in tables])
        z = np.nansum([one["beta"].to_numpy() for one in tables] * weights, axis=0) / np.sqrt(weights.sum(0).clip(1e-9))
        whole = whole.select(
            "rsid", copies="minor_allele_count", whole="p_value", plain=2 * ndtr(-np.abs(z)), truth=truth
        )
        found.append(meta([WORK / f"cut{index}.{trait}.parquet" for index in range(3)]).table.join(whole, "rsid"))
    table, on = pl.concat(found), "Pooled tables, 1% cases"
    peers = {"inverse variances": "plain", "the whole cohort": "whole"}
    for band, (low, high) in ({"under 5%": (0, 1000)} | BANDS | {"over 5%": (1000, np.inf)}).items():
        own = table.filter(pl.col("copies").is_between(low, high, "left"), truth=0)
        ours, *others = ((own[column] < 1e-4).mean() / 1e-4 for column in ("p_value", *peers.values()))
        yield Row(
            on,
            f"false positives at p < 0.0001, {band}",
            ours,
            None,
            1.5 if high < np.inf else None,
            dict(zip(peers, others, strict=True)),
        )
    own = table.filter(pl.col("truth") > 0)
    ours, *others = (-own[column].log10().mean() for column in ("p_value", *peers.values()))
    yield Row(on, "mean −log10 p of alleles with an odds ratio of 6", ours, peers=dict(zip(peers, others, strict=True)))
    yield Row(on, "their log odds ratio over the truth", own["beta"].mean() / np.log(6), 0.8, 1.2)


def _with_effects(people: genes.People, exome: Genotypes, rng: np.random.Generator) -> dict[str, NDArray]:
    """The first genes have them: in one direction, or in both."""
    gene = (exome.variants["position"].to_numpy() - 1) // genes.GENE_BASES
    rows = np.flatnonzero(gene < WITH_EFFECTS)
    effects = np.where(gene[rows] % 2, rng.uniform(0, 1, WITH_EFFECTS)[gene[rows]], rng.normal(0, 0.6, len(rows)))
    value, shift = 0.6 * effects @ exome.copies(rows), np.array([0, 1, -1, 0.5, -0.5])[people.population]
    return {
        "quantitative": value + shift + rng.standard_normal(len(value)),
        "disease": draw_disease(2 * value, 0.15, rng),
    }


def pooled_genes() -> Iterator[Row]:
    rng, people = np.random.default_rng(4), genes.make_people("strangers")
    (exome, regions), data = genes.make_exome(people, N_GENES), people.data
    effects, nulls = _with_effects(people, exome, rng), dict[str, list[pl.DataFrame]]()
    fit = ["fit", "--bfile", data.prefix, "--covar", data.table("site", {"site": people.site + 0}), "--pheno"]
    sets = ["genes", "--bfile", exome.prefix, "--regions", regions]
    calgwas(*fit, data.table("pooled.y", effects), "--out", whole := WORK / "uncut")
    calgwas(*sets, "--fit", f"{whole}.fit", "--out", whole)
    for how, ancestry, share in (("by ancestry", people.ancestry.T, 0), ("at random; each lacks 5%", None, 0.05)):
        drawn = [one for _ in range(GENE_DRAWS) for one in genes.unrelated_traits(people, rng).items()]
        traits, runs = effects | {f"t{at}": values for at, (_, values) in enumerate(drawn)}, []
        for index, keep in enumerate(_cuts(data, ancestry, rng)):
            calgwas(*fit, data.table("pooled.y", traits), "--keep", keep, "--out", out := WORK / f"cut{index}")
            runs.append(
                [*sets, *_lacking(exome, index, share), "--fit", f"{out}.fit", "--write-covariance", "--out", out]
            )
        _side_by_side(runs)
        _side_by_side([["meta", WORK / f"cut{{0:2}}.{one}.genes.cov", "--out", WORK / f"sum.{one}"] for one in traits])
        for trait in effects:
            yield from _against_the_whole(
                f"Pooled genes, cut {how}; {trait}", _read(WORK / f"sum.{trait}.meta"), _read(f"{whole}.{trait}")
            )
        for at, (kind, _) in enumerate(drawn):
            nulls.setdefault(kind, []).append(_read(WORK / f"sum.t{at}.meta"))
    for kind, tables in nulls.items():
        yield from genes.null_rows(f"Pooled genes, both cuts; {kind}", pl.concat(tables), 1e-3, 1.5)
    yield from genes.null_rows("Pooled genes, both cuts; all traits", pl.concat(sum(nulls.values(), [])), 1e-4, 2.0)


def _side_by_side(runs: list[list[object]]) -> None:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda words: calgwas(*words, "--threads", 1), runs))


def _read(prefix: object) -> pl.DataFrame:
    return read_table(Path(f"{prefix}.genes.tsv"))


def _against_the_whole(on: str, pooled: pl.DataFrame, whole: pl.DataFrame) -> Iterator[Row]:
    has_effects = pl.col("base_pair_location") < WITH_EFFECTS * genes.GENE_BASES
    both = (
        pooled.join(whole, ["gene", "aaf_bin"])
        .filter(has_effects, pl.col("aaf_bin") > 0)
        .drop_nulls(["beta", "beta_right"])
    )
    ours, theirs = (-both[column].log10().to_numpy() for column in ("gene_p_value", "gene_p_value_right"))
    yield Row(on, "correlation of −log10 p with the whole cohort's", np.corrcoef(ours, theirs)[0, 1], 0.95)
    yield Row(on, "their mean over the whole cohort's", ours.mean() / theirs.mean())
    both = both.filter(pl.col("allele_count") < 1.1 * pl.col("allele_count_right"))  # a sum is then the largest dose
    slope = (both["beta"] * both["beta_right"]).sum() / (both["beta_right"] ** 2).sum()
    yield Row(on, "burden's beta over the whole cohort's", slope, 0.85, 1.15)


def pooled_fine_mapping() -> Iterator[Row]:
    """Each cohort lacks some variants, though none that is causal."""
    base, rng = finemap.simulated(), np.random.default_rng(5)
    for name, study in (("quantitative", base), ("20% cases", replace(base, family="disease"))):
        traits, truth = finemap.draw_traits(study, rng)
        whole = finemap.ours(study, traits)
        for how, ancestry, share in (("by ancestry", study.ancestry, 0), ("at random; each lacks 5%", None, 0.05)):
            for index, keep in enumerate(_cuts(study.data, ancestry, rng)):
                lacking = _lacking(study.data, index, share, truth["rsid"].to_list())
                finemap.ours(
                    replace(study, flags=("--keep", keep)), traits, WORK / f"cut{index}", *lacking, "--write-covariance"
                )
            pooled = pl.concat(
                meta([WORK / f"cut{index}.{trait}.finemap.cov" for index in range(3)]).table.with_columns(
                    trait=pl.lit(trait)
                )
                for trait in whole["trait"].unique()
            )
            peers = {"the whole cohort": finemap.judge(whole, truth)}
            yield from finemap.rows_of(f"pooled, cut {how}; {name}", finemap.judge(pooled, truth), peers)

"""Whether a trait's p-value for its window holds, beside QTLtools' permutations. Run: python -m benchmarks.qtl"""

from pathlib import Path

import click
import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.data import WORK, Genotypes, calgwas, markdown, run

N_SAMPLES, N_VARIANTS, N_FACTORS, N_COMPONENTS = 500, 20_000, 20, 5
WINDOW, LEVEL, PERMUTATIONS = 15_000, 0.01, 100
WITH_AN_EFFECT, EXPLAINED = 1000, 0.04
STUDIES = {"Skewed": 0.0, "Mean and spread differ by ancestry": 0.0, "Siblings": 0.9}  # the share with relatives


def draw_noise(study: str, data: Genotypes, count: int, rng: np.random.Generator) -> NDArray:
    """(traits, samples) with a variance of about 1. What is inherited lies on odd chromosomes."""
    noise = rng.standard_normal((count, N_SAMPLES))
    if study == "Skewed":
        return np.exp(noise) / 2.16
    if study == "Siblings":
        copies = data.copies(np.flatnonzero(data.chromosome.astype(int) % 2)[::4]).astype(np.float32)
        genetic = rng.standard_normal((count, len(copies)), np.float32) @ (copies - copies.mean(axis=1, keepdims=True))
        return np.sqrt(0.7) * genetic / genetic.std() + np.sqrt(0.3) * noise
    population = pl.read_csv(f"{data.prefix}.samples", separator="\t")["population"].rank("dense").to_numpy() - 1
    means, spreads = rng.standard_normal((count, 5)), np.exp(0.5 * rng.standard_normal((count, 5))) / 1.28
    return means[:, population] + spreads[:, population] * noise


def write_study(study: str, data: Genotypes, n_null: int, prefix: Path, rng: np.random.Generator) -> None:
    """Traits on even chromosomes. Those with an effect are named for it."""
    count, ids = n_null + WITH_AN_EFFECT, Path(f"{data.prefix}.fam").read_text().split()[1::6]
    even = np.flatnonzero(data.chromosome.astype(int) % 2 == 0)
    beside = np.sort(rng.choice(even[data.copies(even).std(axis=1) > 0.4], count))
    copies, has_effect = data.copies(beside), rng.permutation(count) < WITH_AN_EFFECT
    factors = rng.standard_normal((N_FACTORS, N_SAMPLES))
    values = draw_noise(study, data, count, rng) + rng.normal(0, 0.15, (count, N_FACTORS)) @ factors
    values += has_effect[:, None] * np.sqrt(EXPLAINED) * copies / copies.std(axis=1, keepdims=True)
    names = [f"{'effect' if own else 'null'}{index}" for index, own in enumerate(has_effect)]
    places = data.variants[beside].select(
        pl.col("chromosome").alias("#chr"), start=pl.col("position") - 1, end="position"
    )
    bed = places.with_columns(id=pl.Series(names), gid=pl.lit("."), strand=pl.lit("+"))
    bed.hstack(pl.DataFrame(values, ids, orient="row")).write_csv(f"{prefix}.bed", separator="\t", float_precision=4)
    run("plink2", "--bfile", data.prefix, "--maf", 0.01, "--nonfounders", "--pca", N_COMPONENTS, "--out", prefix)
    components = pl.read_csv(f"{prefix}.eigenvec", separator="\t")[:, 2:].to_numpy().T
    for suffix, rows in (("factors", factors), ("with_components", np.vstack([factors, components]))):
        named = pl.DataFrame({"id": [f"c{index}" for index in range(len(rows))]})
        named.hstack(pl.DataFrame(rows, ids, orient="row")).write_csv(f"{prefix}.{suffix}", separator="\t")


def of_qtltools(data: Genotypes, prefix: Path) -> pl.DataFrame:
    """With its beta approximation, and five components from PLINK 2."""
    run(
        "plink2",
        "--bfile",
        data.prefix,
        "--maf",
        0.01,
        "--nonfounders",
        "--export",
        "vcf-4.2",
        "bgz",
        "id-paste=iid",
        "--out",
        prefix,
    )
    run("bgzip", "--force", f"{prefix}.bed")
    for kind in ("bed", "vcf"):
        run("tabix", "--force", "--preset", kind, f"{prefix}.{kind}.gz")
    files = ["--vcf", f"{prefix}.vcf.gz", "--bed", f"{prefix}.bed.gz", "--cov", f"{prefix}.with_components"]
    run("QTLtools", "cis", *files, "--window", WINDOW, "--permute", PERMUTATIONS, "--out", f"{prefix}.txt", "--silent")
    rows = [line.split() for line in Path(f"{prefix}.txt").read_text().splitlines()]
    return pl.DataFrame([(row[0], float(row[-1])) for row in rows if row[-1] != "NA"], ["trait", "p"], orient="row")


@click.command()
@click.option("--traits", default=10_000, help="With no effect in their windows.")
@click.option("--seed", default=1)
def main(traits: int, seed: int) -> None:
    """Print the null traits under the level, over their share, and the share of the others under it."""
    WORK.mkdir(exist_ok=True)
    prefix, rows = WORK / "qtl", []
    for study, related in STUDIES.items():
        families = ["--related", related, "--families", "siblings"] * bool(related)
        sizes = ["--samples", N_SAMPLES, "--variants", N_VARIANTS, "--seed", seed]
        calgwas("simulate", "cohort", *sizes, *families, "--out", WORK / "qtl_cohort")
        write_study(study, data := Genotypes(WORK / "qtl_cohort"), traits, prefix, np.random.default_rng(seed))
        files = ["--bfile", data.prefix, "--pheno", f"{prefix}.bed", "--covar", f"{prefix}.factors"]
        calgwas("qtl", *files, "--maf", 0.01, "--nonfounders", "--window", WINDOW, "--out", prefix)
        ours = pl.read_csv(f"{prefix}.cis.tsv", separator="\t", null_values="NA").select("trait", p="trait_p_value")
        rows.append([study])
        for table in (ours, of_qtltools(data, prefix)):
            null, under = table["trait"].str.starts_with("null"), table["p"] < LEVEL
            rows[-1] += [f"{under.filter(null).mean() / LEVEL:.2f}", f"{under.filter(~null).mean():.2f}"]
    click.echo(markdown(rows, ["Traits", "False hits", "Power", "QTLtools' false hits", "Its power"]))


main()

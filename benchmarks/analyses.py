"""What relatives, event times and interactions add to a scan. Run: python -m benchmarks.analyses PREFIX"""

import time
from pathlib import Path

import click
import numpy as np
import polars as pl

import calgwas
from benchmarks.data import WORK, markdown


def _event_times(diseases: pl.DataFrame) -> pl.DataFrame:
    """Each disease's cases have their event at some time of a follow-up that starts late."""
    rng, n = np.random.default_rng(0), len(diseases)
    entry, length = rng.uniform(40, 70, n), rng.uniform(10, 15, n)
    cases = {at: diseases[f"d{at}"].to_numpy() == 1 for at in range(1, 11)}
    times = {f"t{at}": entry + length * np.where(ill, rng.uniform(0.01, 1, n), 1) for at, ill in cases.items()}
    return diseases.hstack(pl.DataFrame({"entry": entry, **times}))


def _pairs(ids: pl.Series) -> Path:
    """A list in about UK Biobank's proportions: a fifth as many pairs as samples, mostly of the third degree."""
    rng, count = np.random.default_rng(0), len(ids) // 5
    first, second = rng.permutation(len(ids))[: 2 * count].reshape(2, -1)
    kinship = rng.choice([1 / 4, 1 / 8, 1 / 16], count, p=[0.27, 0.1, 0.63])
    WORK.mkdir(exist_ok=True)
    pl.DataFrame({"ID1": ids[first], "ID2": ids[second], "Kinship": kinship}).write_csv(WORK / "pairs", separator="\t")
    return WORK / "pairs"


def _seconds(genotypes: str, fit: calgwas.Fit, options: dict) -> tuple[float, float]:
    clock, processor = time.perf_counter(), time.process_time()
    calgwas.scan(genotypes, fit, **options)
    return time.perf_counter() - clock, time.process_time() - processor


@click.command()
@click.argument("prefix", type=Path)
@click.option("--chr", "chromosomes", default="1-22", help="Fit and scan only these, for a quicker answer.")
@click.option("--threads", default=2)
@click.option("--repeats", default=3, help="The quickest counts.")
def main(prefix: Path, chromosomes: str, threads: int, repeats: int) -> None:
    """PREFIX is that of `calgwas simulate biobank`. Each scan is of its imputed .pgen, for ten traits."""

    def read(suffix: str) -> pl.DataFrame:
        return pl.read_csv(f"{prefix}.{suffix}", separator="\t", null_values="NA")

    covariates, amounts, diseases = read("covar"), read("quantitative.pheno"), read("diseases.pheno")
    labelled = covariates.join(read("samples"), on=["FID", "IID"])
    timed = {"pheno_name": "t{1:10}", "events": "d{1:10}", "entries": "entry"}
    works = {  # a plain scan comes before those that are held against it
        "Quantitative": (amounts, covariates, {}),
        "Quantitative, with relatives": (amounts, covariates, {"kinship": _pairs(amounts["IID"])}),
        "Quantitative × age": (amounts, covariates, {"interaction": "age"}),
        "Quantitative × five ancestries": (amounts, labelled, {"interaction": "population"}),
        "Diseases": (diseases, covariates, {}),
        "Diseases × age": (diseases, covariates, {"interaction": "age"}),
        "Diseases × five ancestries": (diseases, labelled, {"interaction": "population"}),
        "Times to the same diseases": (_event_times(diseases), covariates, timed),
    }
    common, genotypes, rows, plain = {"chr": chromosomes, "threads": threads}, f"{prefix}.imputed.pgen", [], np.ones(2)
    for name, (traits, given, options) in works.items():
        fit = calgwas.fit(f"{prefix}.array.bed", traits, given, **options, **common)
        seconds = np.min([_seconds(genotypes, fit, common) for _ in range(repeats)], axis=0)
        plain = plain if options else seconds
        rows.append([name, *(f"{figure:.2f}" for figure in np.c_[seconds, seconds / plain].ravel())])
        click.echo(" | ".join(rows[-1]), err=True)
    click.echo(markdown(rows, ["Scan", "Seconds", "Over the plain scan", "Processor seconds", "Over the plain scan"]))


main()

"""One locus's time beside PLINK's linkage matrix and susie_rss, and a large one's memory.

Run: python -m benchmarks.finemap
"""

import json
from pathlib import Path

import click
import numpy as np
import polars as pl

from benchmarks.data import WORK, Genotypes, calgwas, markdown, run, timed
from calgwas.kernels.packed import pack

N_SAMPLES, LOCUS, LARGE_LOCUS, MEMORY = 50_000, 5000, 30_000, 1500
CAUSAL_Z = {1000: 30, 1100: 12, 3500: 8}  # by their places in the locus
SUSIE = """
a <- commandArgs(TRUE); t <- read.delim(a[1]); R <- matrix(readBin(a[2], "numeric", nrow(t)^2, size = 4), nrow(t))
fit <- susieR::susie_rss(t$beta / t$standard_error, R, n = as.numeric(a[3]))
writeLines(paste(length(fit$sets$cs)), a[4])
"""


def _panel(data: Genotypes, rng: np.random.Generator) -> Genotypes:
    """Unlinked variants of the same ancestries. In two short chromosomes, everyone would look related."""
    chunks = []
    for chromosome in range(1, 21):
        ancestral = rng.uniform(0.1, 0.9, (500, 1))
        chance = (rng.beta(9 * ancestral, 9 * (1 - ancestral), (500, 4)) @ data.ancestry.T).astype(np.float32)
        copies = sum((rng.random(chance.shape, np.float32) < chance).astype(np.int8) for _ in range(2))
        variants = data.variants[:500].with_columns(
            chromosome=pl.lit(str(chromosome)), id=f"{chromosome}_" + pl.col("id")
        )
        chunks.append((variants, pack(copies)))
    return data.rewritten("long_panel", chunks)


@click.command()
def main() -> None:
    """The peers are given the scan's z-scores, and pass the matrix as a binary file."""
    data, out, rng = Genotypes(WORK / "long"), WORK / "long_run", np.random.default_rng(0)
    if not Path(f"{data.prefix}.effects").exists():
        sizes = ["--samples", N_SAMPLES, "--variants", 2 * LARGE_LOCUS, "--chromosomes", 2]
        calgwas("simulate", "cohort", *sizes, "--out", data.prefix)
    rows = np.flatnonzero(data.even)
    common = rows[:LOCUS][data.copies(rows[:LOCUS]).std(axis=1) > 0.4]
    copies = data.filled(common[np.searchsorted(common, rows[list(CAUSAL_Z)])])
    effects = np.array(list(CAUSAL_Z.values())) / np.sqrt(N_SAMPLES) / copies.std(axis=1)
    trait = data.table("long_trait", {"y": effects @ copies + rng.standard_normal(N_SAMPLES)})
    calgwas("fit", "--bfile", _panel(data, rng).prefix, "--pheno", trait, "--out", out)
    last = data.variants["position"][int(rows[LOCUS - 1])]
    ours = ["--bfile", data.prefix, "--fit", f"{out}.fit", "--out", out]
    calgwas("scan", *ours, "--range", f"2:1-{last}")
    seconds = timed(calgwas, "finemap", *ours, "--range", f"2:1-{last}")
    found = len(pl.read_csv(f"{out}.y.signals.tsv", separator="\t"))
    region = ["--chr", 2, "--to-bp", last, "--keep-allele-order", "--threads", 2, "--out", out.with_name("long_plink")]
    of_plink = timed(run, "plink1.9", "--bfile", data.prefix, *region, "--r", "square", "bin4")
    (script := WORK / "long.R").write_text(SUSIE)
    of_susie = timed(run, "Rscript", script, f"{out}.y.tsv", WORK / "long_plink.ld.bin", N_SAMPLES, WORK / "long.sets")
    large = timed(calgwas, "finemap", *ours, "--range", "2:1-1000000000", "--memory", MEMORY)
    peak = json.loads(Path(f"{out}.finemap.json").read_text())["peak_memory_mib"]
    table = [
        [f"calgwas, {LOCUS:,} variants", f"{seconds:.1f}", f"{found} sets"],
        ["PLINK 1.9", f"{of_plink:.1f}", ""],
        ["susie_rss", f"{of_susie:.1f}", f"{(WORK / 'long.sets').read_text().strip()} sets"],
        [f"calgwas, {LARGE_LOCUS:,} variants", f"{large:.1f}", f"{peak:,} MiB of {MEMORY:,}"],
    ]
    click.echo(markdown(table, ["", "Seconds", ""]))


main()

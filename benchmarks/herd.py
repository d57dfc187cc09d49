"""Many traits among dense relatives: the whole run's time, beside GEMMA's."""

from pathlib import Path

import click
import numpy as np
import polars as pl

from benchmarks.data import WORK, Genotypes, calgwas, run, timed
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack

CHROMOSOMES, FOUNDERS, GENERATIONS, SIRES, CROSSOVERS = 20, 200, 4, 25, 1.5


def draw_herd(n_samples: int, n_variants: int, rng: np.random.Generator) -> Genotypes:
    """A closed herd, in which a few sires father each generation."""
    sizes, size = [FOUNDERS] + [n_samples] * GENERATIONS, n_variants // CHROMOSOMES
    parents = [(rng.integers(SIRES, size=n_samples), rng.integers(SIRES, before, n_samples)) for before in sizes[:-1]]
    chunks = []
    for chromosome in range(1, CHROMOSOMES + 1):
        haplotypes = rng.random((FOUNDERS, 2, size)) < rng.uniform(0.05, 0.5, size)
        for pair in parents:
            crossed = np.logical_xor.accumulate(rng.random((2, n_samples, size), np.float32) < CROSSOVERS / size, 2)
            crossed ^= rng.random((2, n_samples, 1)) < 0.5
            gametes = [np.where(own, *haplotypes[one].swapaxes(0, 1)) for own, one in zip(crossed, pair, strict=True)]
            haplotypes = np.stack(gametes, axis=1)
        variants = pl.DataFrame({"position": 50_000 * np.arange(1, size + 1)}).with_columns(
            chromosome=pl.lit(str(chromosome)),
            id=pl.format(f"snp{chromosome}_{{}}", "position"),
            effect_allele=pl.lit("A"),
            other_allele=pl.lit("G"),
        )
        chunks.append((variants, pack(np.ascontiguousarray(haplotypes.sum(axis=1, dtype=np.int8).T))))
    ids = [f"cow{index}" for index in range(n_samples)]
    write_plink(str(WORK / "herd"), pl.DataFrame({"fid": ids, "iid": ids, "sex": 2, "phenotype": 0.5}), chunks)
    return Genotypes(WORK / "herd")


@click.command()
@click.option("--samples", default=3000)
@click.option("--variants", default=30_000)
@click.option("--traits", default=24)
@click.option("--peer-traits", default=2, help="GEMMA runs once for each trait, so these are timed, and scaled to all.")
@click.option("--threads", default=2)
def main(samples: int, variants: int, traits: int, peer_traits: int, threads: int) -> None:
    """Print both times, in seconds."""
    WORK.mkdir(exist_ok=True)
    data = draw_herd(samples, variants, rng := np.random.default_rng(1))
    genetic = rng.standard_normal((traits, 300)) @ data.copies(np.sort(rng.choice(len(data.variants), 300, False)))
    values = genetic / genetic.std(axis=1, keepdims=True) + 1.2 * rng.standard_normal(genetic.shape)
    pheno = data.table("herd.pheno", {f"y{index}": own for index, own in enumerate(values)})
    np.savetxt(plain := Path(f"{pheno}.txt"), values.T)

    ours = timed(calgwas, "assoc", "--bfile", data.prefix, "--pheno", pheno, "--threads", threads, "--out", data.prefix)
    gemma = ["gemma", "-bfile", data.prefix, "-p", plain, "-outdir", WORK, "-o", "gemma"]
    limit = {"OPENBLAS_NUM_THREADS": str(threads)}
    kinship = timed(run, *gemma, "-gk", 1, **limit)
    tests = [
        timed(run, *gemma, "-k", WORK / "gemma.cXX.txt", "-lmm", 1, "-n", at + 1, **limit) for at in range(peer_traits)
    ]
    peer = kinship + traits * float(np.mean(tests))
    click.echo(
        f"calgwas {ours:.0f}; GEMMA {peer:.0f} ({kinship:.0f}, and {np.mean(tests):.0f} a trait): {peer / ours:.1f}"
    )


main()

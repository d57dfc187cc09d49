"""The work of molecular traits, beside tensorQTL's nominal pass on some of the chromosomes."""

import numpy as np
import polars as pl

from calgwas.gwas.simulate.molecular import POPULATIONS, draw_traits, draw_variants
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack
from calgwas.workflows.bench.programs import Program, Programs, words
from calgwas.workflows.simulate.cohort import sample_ids

N_SAMPLES, N_COVARIATES = 1000, 50
CHROMOSOMES, OF_THE_PEER = 20, 5
BASES_APART, VARIANTS_PER_TRAIT = 3000, 50


def molecular_contestants(n_variants: int, seed: int, programs: Programs, tensorqtl: str | None) -> list[Program]:
    """Ours comes first. `tensorqtl` is a Python that has it."""
    rng, folder, size = np.random.default_rng(seed), programs.folder, -(-n_variants // CHROMOSOMES)
    samples, population = (
        sample_ids(N_SAMPLES).with_columns(sex=0, phenotype=-9),
        rng.integers(POPULATIONS, size=N_SAMPLES),
    )
    ids, factors = samples["iid"].to_list(), rng.standard_normal((N_COVARIATES, N_SAMPLES))
    calls, traits, position = [], [], BASES_APART * np.arange(1, size + 1)
    for chromosome in map(str, range(1, CHROMOSOMES + 1)):
        copies = draw_variants(size, population, rng)
        beside = np.sort(rng.choice(size, -(-size // VARIANTS_PER_TRAIT), replace=False))
        variants = pl.DataFrame(
            {"chromosome": chromosome, "position": position, "effect_allele": "A", "other_allele": "G"}
        )
        calls.append(
            (
                variants.with_columns(id=pl.format("v{}_{}", "chromosome", "position")),
                pack(np.ascontiguousarray(copies)),
            )
        )
        places = pl.DataFrame({"#chr": chromosome, "start": position[beside] - 1, "end": position[beside]})
        values = pl.DataFrame(draw_traits(copies[beside], factors, rng), ids, orient="row")
        traits.append(places.with_columns(id=pl.format("gene{}_{}", pl.col("#chr"), "end")).hstack(values))
    for name, count in (("all", CHROMOSOMES), ("some", OF_THE_PEER)):
        write_plink(str(folder / name), samples, calls[:count])
        pl.concat(traits[:count]).write_csv(folder / f"{name}.traits.bed", separator="\t", float_precision=4)
    covariates, covar = pl.DataFrame({"id": [f"factor{at}" for at in range(N_COVARIATES)]}), folder / "factors.txt"
    covariates.hstack(pl.DataFrame(factors, ids, orient="row")).write_csv(covar, separator="\t")
    flags = ["--bfile", folder / "all", "--pheno", folder / "all.traits.bed", "--covar", covar]
    ours = Program(
        "calgwas", size * CHROMOSOMES, {"qtl": programs.calgwas("qtl", "qtl", *flags)}, record=folder / "qtl.json"
    )
    theirs = words(
        tensorqtl, "-m", "tensorqtl", folder / "some", folder / "some.traits.bed", "peer", "--covariates", covar
    )
    theirs += words("--mode", "cis_nominal", "--output_dir", folder)
    on_the_cpu = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(programs.threads)) | {
        "CUDA_VISIBLE_DEVICES": ""
    }
    return [
        ours,
        *[Program("tensorqtl", size * OF_THE_PEER, {"cis_nominal": theirs}, on_the_cpu, package="tensorqtl")]
        * bool(tensorqtl),
    ]

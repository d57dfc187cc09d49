"""A .pgen's rare variants stay lists. Their rows must be those that a store of whole rows gives."""

import numpy as np
import pgenlib
import polars as pl
import pytest
from numpy.testing import assert_allclose

from calgwas.kernels.sparse import SparseRows
from tests.io.genotypes.reading import opened
from tests.support import assert_same_table, make_cohort, read_table, run

N_SAMPLES, N_RARE, N_KEPT = 1500, 300, 150


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Twins, a skewed trait with gaps, and a disease. One fit has everyone, and one the first few."""
    folder, rng, cohort = tmp_path_factory.mktemp("rare"), np.random.default_rng(1), make_cohort(N_SAMPLES, seed=1)
    cohort.copies[:, 1:60:2] = cohort.copies[:, :60:2]
    cohort.trait[1:60:2] = cohort.trait[:60:2] + rng.standard_normal(30) / 2
    skewed = np.where(rng.random(N_SAMPLES) < 0.1, np.nan, np.exp(cohort.trait / 3))
    traits = cohort.table(folder / "traits", y=skewed, ill=1 * (cohort.trait > 3), age=rng.random(N_SAMPLES))
    (folder / "few").write_text("".join(f"f{index} s{index}\n" for index in range(N_KEPT)))
    flags = ["--bfile", cohort.write(folder / "array"), "--pheno", traits, "--covar-name", "age", "--no-report"]
    run("fit", *flags, "--pheno-name", "y,ill", "--out", folder / "all")
    run("fit", *flags, "--pheno-name", "y,ill", "--keep", folder / "few", "--out", folder / "few")
    return folder, cohort


def write_genomes(prefix, cohort, soft):
    """Either allele may be the rare one. Some carriers are ill, and some are nearly all of the first few samples."""
    rng = np.random.default_rng(2)
    chance = 10 ** rng.uniform(-3.3, -1, (N_RARE, 1)) * np.ones(N_SAMPLES)
    chance[::4] *= 3 * (cohort.trait > 3)
    chance[1::25] = 0.9 * (np.arange(N_SAMPLES) < N_KEPT)
    copies = rng.binomial(2, chance).astype(float)
    copies[::2] = np.where(soft & (rng.random(chance[::2].shape) < 0.005), np.abs(copies[::2] - 0.25), copies[::2])
    copies[::3] = 2 - copies[::3]
    copies[rng.random(copies.shape) < rng.choice([0, 0.002, 0.02], (N_RARE, 1))] = -9
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), N_SAMPLES, N_RARE, False, dosage_present=soft) as writer:
        for row in copies:
            writer.append_dosages(row) if soft else writer.append_biallelic(row.astype(np.int8))
    sites = [f"{'12X'[3 * index // N_RARE]}\t{10_000_000 + index}\tv{index}\tG\tA\n" for index in range(N_RARE)]
    prefix.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(sites))
    people = [f"f{index}\ts{index}\t{sex}\n" for index, sex in enumerate(cohort.sex)]
    prefix.with_suffix(".psam").write_text("#FID\tIID\tSEX\n" + "".join(people))


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(
    ("fit", "filters"), [("all", []), ("few", []), ("all", ["--mac", 4, "--geno", 0.01, "--hwe", 1e-6])]
)
def test_lists_give_the_rows_of_whole_variants(study, tmp_path, soft, fit, filters):
    folder, cohort = study
    write_genomes(prefix := tmp_path / "genomes", cohort, soft)
    pieces = opened("pfile", prefix).calls.pieces(np.arange(N_RARE))
    assert N_RARE / 2 < sum(len(rows) for _, rows in pieces if isinstance(rows, SparseRows)) < N_RARE
    run("convert", "--pfile", prefix, "--out", store := tmp_path / "genomes.zarr")
    for name, source in {"lists": ["--pfile", prefix], "whole": ["--zarr", store]}.items():
        run("scan", *source, "--fit", folder / f"{fit}.fit", *filters, "--out", tmp_path / name)
    for trait in ("y", "ill"):
        found, expected = (read_table(tmp_path / name, trait) for name in ("lists", "whole"))
        assert_same_table(found, expected)
        assert_allclose(*(table.select(pl.selectors.numeric()).to_numpy() for table in (found, expected)), 2e-3, 1e-4)
        assert (len(found) < N_RARE) == bool(filters)
        assert fit == "few" or (found["p_value"] < 0.001).sum() > 5

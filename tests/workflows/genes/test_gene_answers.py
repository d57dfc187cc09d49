"""The gene tables, against NumPy, the scan, REGENIE and R's SKAT."""

import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import calgwas
from tests.support import run, tool
from tests.workflows.genes.exome import MASKS, N_GENES, N_SAMPLES, P_VALUES, PER_GENE, gene_table

R_SCRIPT = """
library(SKAT)
folder <- commandArgs(TRUE)[1]
d <- read.table(file.path(folder, "samples"), header = TRUE)
null <- SKAT_Null_Model(height ~ age, data = d, out_type = "C")
for (gene in 0:43) {
  Z <- t(as.matrix(read.table(file.path(folder, gene))))
  cat(SKAT(Z, null)$p.value, SKAT(Z, null, method = "SKATO")$p.value, "\\n")
}
"""


def members(exome, row):
    """The variants of a row of the table."""
    own = int(row["gene"][1:]) * PER_GENE + np.arange(PER_GENE)
    calls = np.ma.masked_less(exome.cohort.copies[own], 0)
    ploidy = np.where((exome.cohort.sex == 1) & (row["chromosome"] == "X"), 1, 2)
    copies, other = ((some * ploidy / 2).sum(axis=1) for some in (calls, 2 - calls))
    in_bin = (copies > 0) & (other > 0) & ((copies == 1) | (calls.mean(axis=1) / 2 <= row["aaf_bin"]))
    return own[in_bin & np.isin(exome.categories[own], MASKS[row["mask"]])]


def with_missing_calls_expected(copies):
    """The largest dose; or for a sample with none, its chance of carrying a variant that it has no call of."""
    frequency = np.ma.masked_less(copies, 0).mean(axis=1, keepdims=True).data / 2
    chance = 1 - np.where(copies < 0, (1 - frequency) ** 2, 1).prod(axis=0)
    return np.where(copies.max(axis=0) < 0, np.nan, np.maximum(copies.max(axis=0), chance))


def agreement(ours, theirs):
    return np.corrcoef(np.log(ours), np.log(theirs))[0, 1]


def test_a_burden_is_the_scans_test_of_the_largest_dose(exome, whole):
    rows = gene_table(whole).to_dicts()
    assert len(rows) == N_GENES * 2 * 3
    assert [row["n_variants"] for row in rows] == [len(members(exome, row)) for row in rows]
    assert all((row["status"] == "no_variants") == (row["n_variants"] == 0) for row in rows)
    rows = [row for row in rows if row["n_variants"]]
    called = np.array([exome.cohort.copies[members(exome, row)].max(axis=0) for row in rows])
    burdens = np.array([with_missing_calls_expected(exome.cohort.copies[members(exome, row)]) for row in rows])
    samples = pl.DataFrame(
        {"fid": [f"f{at}" for at in range(N_SAMPLES)], "iid": exome.cohort.ids, "sex": exome.cohort.sex}
    )
    given = {"samples": samples, "variants": pl.DataFrame({"chromosome": [row["chromosome"] for row in rows]})}
    scanned, counted = (
        calgwas.scan(doses.T, exome.folder / "array.fit", **given).tables for doses in (burdens, called)
    )
    for trait in exome.traits:
        found, expected = gene_table(whole, trait).filter(pl.col("n_variants") > 0), scanned[trait]
        for ours, theirs in (("beta", "beta"), ("standard_error", "standard_error"), ("p_burden", "p_value")):
            assert_allclose(found[ours], expected[theirs], rtol=2e-3, atol=1e-5)
        rare = (expected["effect_allele_frequency"] < 0.5).to_numpy()
        assert_allclose(found["allele_count"].to_numpy()[rare], counted[trait]["minor_allele_count"].to_numpy()[rare])


def test_the_combinations_are_cauchys(whole):
    def combined(quantile):
        return 0.5 - quantile.arctan() / np.pi

    table = gene_table(whole, "ill").drop_nulls(P_VALUES).filter(pl.col("gene_p_value") > 1e-9)
    quantiles = [(np.pi * (0.5 - pl.col(name).clip(0, 0.999))).tan() for name in P_VALUES]
    table = table.with_columns(
        row=combined(pl.mean_horizontal(quantiles[:4])), own=combined(quantiles[4].mean().over("gene"))
    )
    assert_allclose(table["p_value"], table["row"], rtol=1e-3)
    assert_allclose(table["gene_p_value"], table["own"], rtol=1e-2)
    assert_allclose(table["neg_log_10_p_value"], -np.log10(table["p_value"]), atol=1e-4)


def test_genes_with_effects_stand_out(whole):
    p = gene_table(whole).unique("gene", maintain_order=True)["gene_p_value"].to_numpy()
    assert np.median(p[::3]) < 0.01 and np.delete(p, slice(0, None, 3)).min() > 1e-3


@pytest.mark.parametrize(("trait", "kind"), [("height", ["--qt"]), ("ill", ["--bt", "--firth", "--approx"])])
def test_masks_and_p_values_are_regenies(exome, whole, tmp_path, trait, kind):
    study = ["--phenoFile", exome.folder / "traits", "--covarFile", exome.folder / "covar", "--phenoCol", trait, *kind]
    tests = ["--aaf-bins", "0.005,all", "--vc-tests", "skato,acatv", "--minMAC", 1, "--write-mask-snplist"]
    common = ["--step", 2, "--ignore-pred", "--bsize", 100, "--threads", 1, "--out", tmp_path / "r"]
    tool("regenie", "--bed", exome.folder / "exome", *study, *exome.masks, *tests, *common)
    name = pl.format(
        "{}.{}.{}", "gene", "mask", pl.col("aaf_bin").replace_strict({0.0: "singleton", 0.005: "0.005", 1.0: "all"})
    )
    ours = gene_table(whole, trait).with_columns(ID=name)
    theirs = pl.read_csv(tmp_path / f"r_{trait}.regenie", separator=" ", comment_prefix="##", null_values="NA")
    if trait == "ill":  # with every sample, as our frequencies are
        lists = {words[0]: len(words[-1].split(",")) for words in map(str.split, (tmp_path / "r_masks.snplist").open())}
        assert lists == dict(ours.filter(pl.col("allele_count") > 0).select("ID", "n_variants").iter_rows())
        both = ours.filter(pl.col("chromosome") != "X").join(theirs.filter(TEST="ADD"), "ID")
        assert_allclose(both["allele_count"], 2 * both["A1FREQ"] * both["N"], rtol=1e-4)
    for test, column in (
        ("ADD", "p_burden"),
        ("ADD-SKAT", "p_skat"),
        ("ADD-SKATO", "p_skato"),
        ("ADD-ACATV", "p_acatv"),
    ):
        both = ours.filter(aaf_bin=1).join(theirs.filter(TEST=test), "ID").drop_nulls(["LOG10P", column])
        assert len(both) > 90 and agreement(both[column], 10 ** -both["LOG10P"]) > 0.98


def test_skat_and_skato_are_those_of_r(exome, whole, tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(SKAT)"], capture_output=True).returncode
    ):
        pytest.skip("R's SKAT is not installed")
    ours, measured = gene_table(whole).filter(mask="M2", aaf_bin=1).head(44), np.arange(200, N_SAMPLES)
    age = pl.read_csv(exome.folder / "covar", separator="\t")["age"]
    pl.DataFrame({"height": exome.traits["height"], "age": age})[measured].write_csv(
        tmp_path / "samples", separator=" "
    )
    for gene, row in enumerate(ours.to_dicts()):
        calls = np.ma.masked_less(exome.cohort.copies[members(exome, row)], 0)
        calls = np.ma.where(calls.mean(axis=1, keepdims=True) > 1, 2 - calls, calls)
        rarest = (calls.sum(axis=1) <= 10).data
        doses = np.vstack([calls[~rarest].filled(9), calls[rarest].filled(0).max(axis=0, initial=0)])
        np.savetxt(tmp_path / str(gene), doses[:, measured], "%d")
    (script := tmp_path / "skat.R").write_text(R_SCRIPT)
    theirs = np.loadtxt(tool("Rscript", script, tmp_path).splitlines())
    assert agreement(ours["p_skat"], theirs[:, 0]) > 0.98 and agreement(ours["p_skato"], theirs[:, 1]) > 0.98


def test_dosages_give_what_their_calls_do(exome, whole, tmp_path, out):
    tool(
        "plink2",
        "--bfile",
        exome.folder / "exome",
        "--autosome",
        "--export",
        "bgen-1.2",
        "ref-first",
        "--out",
        tmp_path / "d",
    )
    run("genes", "--bgen", tmp_path / "d.bgen", "ref-first", *exome.flags[2:], "--aaf-bins", "0.005,1", "--out", out)
    found, expected = gene_table(out), gene_table(whole).filter(pl.col("chromosome") != "X")
    assert_allclose(*(table.select("allele_count", *P_VALUES) for table in (found, expected)), rtol=2e-3)

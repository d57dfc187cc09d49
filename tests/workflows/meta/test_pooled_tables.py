import gzip
import json
import random
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calgwas
from calgwas.io.associations import source
from calgwas.workflows.meta import plan
from tests.support import read_table, run, tool, z_scores
from tests.workflows.meta.tables import N, fixed_effects, make_results, pool, pool_results, swapped, write

METAFOR = """
suppressMessages(library(metafor)); rows <- read.csv(commandArgs(TRUE))
for (own in split(rows, rows$position)) {
  fixed <- rma(own$beta, sei = own$error, method = "FE"); random <- rma(own$beta, sei = own$error, method = "DL")
  cat(fixed$b, fixed$se, fixed$pval, random$QEp, random$I2 / 100, random$b, random$se, random$pval, "\\n")
}
"""
FIGURES = "beta standard_error p_value p_value_heterogeneity i_squared beta_random standard_error_random p_value_random"


def test_fixed_and_random_effects_are_metafors(out):
    cohorts = [make_results(seed, 60) for seed in range(4)]
    cohorts[2] = cohorts[2][::2]
    table, _ = pool_results(out, *cohorts)
    pl.concat(cohorts).write_csv(f"{out}.csv")
    Path(f"{out}.R").write_text(METAFOR)
    expected = np.loadtxt(tool("Rscript", f"{out}.R", f"{out}.csv").splitlines())
    assert_allclose(table.select(FIGURES.split()), expected, 2e-4, 1e-7)
    assert table["i_squared"].max() > 0.6 and table["n"].to_list() == [4 * N, 3 * N] * 30
    signs = ["".join("?" if at == 2 else "+-"[one["beta"][1] < 0] for at, one in enumerate(cohorts))]
    assert table["direction"][1:2].to_list() == signs and table["n_studies"][1] == 3


@pytest.mark.parametrize(
    ("programs", "ratios"), [("ssf regenie plink saige bolt", False), ("ssf regenie plink saige", True)]
)
def test_each_programs_table_is_known_and_its_allele_respected(out, programs, ratios):
    cohorts = [make_results(seed, share_of_cases=0.5 * ratios) for seed in range(len(programs.split()))]
    files = [
        write(swapped(one, pl.col("position") % 3 == 0) if at % 2 else one, out.with_name(program), program, ratios)
        for at, (one, program) in enumerate(zip(cohorts, programs.split(), strict=True))
    ]
    table, printed = pool(out, *files)
    assert_allclose(table.select("beta", "standard_error").to_numpy().T, fixed_effects(*cohorts), 1e-4, 1e-7)
    assert_allclose(table["effect_allele_frequency"], np.mean([one["frequency"] for one in cohorts], axis=0), atol=2e-3)
    assert table["n"].to_list() == [4 * N if ratios else None] * 300 and "Warning" not in printed
    assert f"300 matched, {(cohorts[1]['position'] % 3 == 0).sum()} were swapped" in printed
    assert "PLINK 2, with 600 rows. Left out: 300 of other terms" in printed


def test_our_tables_in_each_form_and_plinks_own(cohort, bfile, out):
    traits = cohort.table(out.with_name("traits"), y=cohort.trait, ill=1 + (cohort.trait > 1.5))
    study = ["--bfile", bfile, "--pheno", traits]
    run("assoc", *study, "--no-report", "--out", ours := out.with_name("ours"))
    for name, flag in (("gz", "--gz"), ("pq", "--parquet"), ("one", "--one-table")):
        run("scan", *study[:2], "--fit", f"{ours}.fit", flag, "--out", out.with_name(name))
    run("export", "--out", ours, "--genome-assembly", "GRCh38")
    names = ["ours.y.tsv", "gz.y.tsv.gz", "pq.y.parquet", "one.results.tsv", "ours.ssf/y.tsv.gz"]
    table, own = pool(out, *(out.parent / name for name in names), "--pheno-name", "y")[0], read_table(ours, "y")
    assert table.columns[:11] == own.columns[:11] and table["rsid"].equals(own["rsid"])
    assert_allclose(z_scores(table), 5**0.5 * z_scores(own), 1e-4)
    covariates = cohort.table(
        out.with_name("covariates"), a=1 * (cohort.population == 1), b=1 * (cohort.population == 2)
    )
    tool("plink2", *study, "--covar", covariates, "--glm", "--out", ours)
    for trait, kind in (("y", "linear"), ("ill", "logistic.hybrid")):
        table = pool(out, f"{ours}.{trait}.tsv", f"{ours}.{trait}.glm.{kind}")[0].filter(n_studies=2)
        both = table.join(read_table(ours, trait), "rsid")
        assert len(both) > 780 and np.corrcoef(both["beta"], both["beta_right"])[0, 1] > 0.97


def test_order_blocks_tasks_and_threads_change_nothing(out, monkeypatch):
    cohorts = [make_results(seed, 3000)[seed :: 2 if seed else 1] for seed in range(3)]
    expected, _ = pool_results(out, *cohorts)
    header, *lines = out.with_name("cohort0").read_text().splitlines(keepends=True)
    random.Random(0).shuffle(lines)
    text = "".join(["## a remark\n", header, *lines[:900], "\n", header, *lines[900:]]).replace("\n", "\r\n")
    out.with_name("cohort0").write_bytes(gzip.compress(text.rstrip().encode()))
    monkeypatch.setattr(source, "HEAD_BYTES", 2000)
    monkeypatch.setattr(source, "BLOCK_BYTES", 9000)
    monkeypatch.setattr(plan, "ROWS_IN_A_TASK", 500)
    assert pool(out, out.with_name("cohort{0:2}"), "--threads", 2)[0].equals(expected)


def test_a_cluster_gives_the_same_table(out):
    distributed = pytest.importorskip("distributed")
    expected, _ = pool_results(out, make_results(0), make_results(1))
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as own:
        assert pool(out, out.with_name("cohort{0:1}"), "--scheduler", own.scheduler_address)[0].equals(expected)


def test_a_p_value_too_small_for_a_float_gives_a_missing_error(out):
    header = "chromosome base_pair_location effect_allele other_allele beta standard_error p_value"
    out.write_text(f"{header}\n1  1e+05 a g -0.5 #NA 1.5E-400\n  1.0 7 A G .25 0.1250000000000000000001 0.0455\n")
    table, _ = pool(out.with_name("pooled"), out)
    assert table["base_pair_location"].to_list() == [7, 100_000] and table["effect_allele"].to_list() == ["A", "A"]
    assert table["neg_log_10_p_value"].to_list() == pytest.approx([1.342, 400 - np.log10(1.5)], abs=1e-3)
    assert table["p_value_heterogeneity"].is_null().all() and table["beta_random"].to_list() == [0.25, -0.5]


def test_rare_alleles_of_a_disease_hold_where_inverse_variances_do_not(out):
    """Each cohort has an exact p-value, a Firth's estimate, and the error that those imply."""
    rng, count, cohorts = np.random.default_rng(0), 40_000, []
    expected = np.exp(rng.uniform(np.log(0.05), np.log(2), count))
    for _ in range(3):
        cases = rng.poisson(expected)
        z = (cases - expected) / expected**0.5
        corrected = stats.norm.isf((stats.poisson.sf(cases, expected) + stats.poisson.pmf(cases, expected) / 2) / 2)
        beta, z = np.where(z > 2, np.log((cases + 0.5) / expected), z / expected**0.5), np.where(z > 2, corrected, z)
        figures = {"beta": beta, "error": beta / z, "score": -np.log10(2 * stats.norm.sf(np.abs(z)))}
        cohorts.append(make_results(0, count).with_columns(**figures, frequency=expected / (2 * N * 0.01)))
    beta, error = fixed_effects(*cohorts)
    table, _ = pool_results(out, *cohorts)
    assert (
        np.mean(np.abs(beta / error) > stats.norm.isf(5e-4)) > 2e-3 and 3e-4 < (table["p_value"] < 1e-3).mean() < 1.3e-3
    )


def test_a_large_rare_effect_in_unlike_designs_and_missing_cells(out):
    header = "rsid chromosome base_pair_location effect_allele other_allele beta standard_error p_value"
    for name, n, cases, error in (("biobank", 20_000, 200, 0.23), ("study", 4000, 2000, 0.39)):
        p = 2 * stats.norm.sf(2.17 / error)
        rows = [f"rs1 1 5 A G 2.17 {error} {p} 0.005 {n} {cases}", f"#NA 1 9 A G 2.17 {error} {p} 0.005 #NA {cases}"]
        rows.append(f"rs3 1 12 A G 1 #NA 0 0.3 {n} {cases}")
        out.with_name(name).write_text("\n".join([f"{header} effect_allele_frequency n n_cases", *rows]))
    table, _ = pool(out, out.with_name("biobank"), out.with_name("study"))
    assert (
        table["beta"].to_list() == table["beta_random"].to_list() == [2.17, 2.17, 1] and table["i_squared"].max() == 0
    )
    assert table["standard_error"][:2].to_list() == pytest.approx([(0.23**-2 + 0.39**-2) ** -0.5] * 2, 0.1)


def test_loci_the_python_function_and_the_catalog(out):
    cohorts = [make_results(seed).with_columns(beta=pl.col("beta") / 9) for seed in range(2)]
    strong = pl.int_range(300).replace_strict({10: 9, 20: 7, 50: 8}, default=None) * pl.col("error")
    files = [
        write(one.with_columns(beta=strong.fill_null(pl.col("beta"))), out.with_name(f"c{at}"))
        for at, one in enumerate(cohorts)
    ]
    results = calgwas.meta(files, out=out)
    loci = read_table(out, "meta.loci")
    assert loci.select("rsid", "locus_variants").rows() == [("rs110", 2), ("rs150", 1)]
    assert loci["locus_end"][0] == cohorts[0]["position"][20] and results.table["beta"].equals(
        read_table(out, "meta")["beta"]
    )
    assert results.manhattan().axes and json.loads(out.with_suffix(".json").read_text())["traits"]["meta"]["n"] == 2 * N
    run("meta", "--clump-kb", 100, files[0], "--gz", files[1], "--out", out)
    assert len(read_table(out, "meta.loci")) == 3
    run("report", "--out", out, "--save-plots", "svg")
    run("export", "--out", out, "--genome-assembly", "GRCh38")
    assert pool(out.with_name("again"), f"{out}.ssf/meta.tsv.gz")[0]["beta"].equals(results.table["beta"])

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calgwas
from calgwas.io.results.covariance import read_covariance
from tests.support import refusal, run
from tests.workflows.genes.exome import N_SAMPLES, P_VALUES, PER_GENE, gene_table, make_exome

BINS = ["--aaf-bins", "0.005,0.05"]


@pytest.fixture(scope="module")
def exome(tmp_path_factory):
    exome = make_exome(tmp_path_factory.mktemp("pooled"))
    run("genes", *exome.flags, *BINS, "--write-covariance", "--out", exome.folder / "whole")
    study = ["--bfile", exome.folder / "array", "--pheno", exome.folder / "traits", "--covar", exome.folder / "covar"]
    for third in range(3):
        (keep := exome.folder / "keep").write_text("".join(f"f{at} s{at}\n" for at in range(third, N_SAMPLES, 3)))
        run("fit", *study, "--keep", keep, "--out", exome.folder / f"part{third}")
        store(exome, third, exome.folder / f"part{third}", *BINS)
    return exome


def store(exome, third, out, *flags, genotypes=None):
    fit = ["--fit", exome.folder / f"part{third}.fit", "--bfile", genotypes or exome.folder / "exome"]
    run("genes", *fit, *exome.masks, *flags, "--write-covariance", "--out", out)
    return f"{out}.height.genes.cov"


def pool(out, *arguments):
    printed = run("meta", *arguments, "--out", out)
    return gene_table(out, "meta"), printed


@pytest.mark.parametrize("trait", ["height", "ill"])
@pytest.mark.parametrize(("files", "least"), [("whole", 0.99), ("part{0:2}", 0.95)])
def test_a_cohort_pools_to_what_it_gives_whole(exome, out, trait, files, least):
    (pooled, _), whole = (
        pool(out, exome.folder / f"{files}.{trait}.genes.cov"),
        gene_table(exome.folder / "whole", trait),
    )
    assert pooled.columns == whole.columns and pooled[:, :6].equals(whole[:, :6])
    both = pooled.join(whole, ["gene", "mask", "aaf_bin"]).filter(pl.col("allele_count") > 10)
    for column in P_VALUES:
        ours, theirs = both[column].log10(), both[f"{column}_right"].log10()
        assert np.corrcoef(ours, theirs)[0, 1] > least and ours.mean() / theirs.mean() == pytest.approx(1, abs=0.08)
    assert np.polyfit(both["beta_right"], both["beta"], 1)[0] == pytest.approx(1, abs=0.08)


def test_a_burden_is_the_regression_on_the_sum_of_doses(exome, out):
    pooled = calgwas.meta(exome.folder / "part{0:2}.height.genes.cov").table.filter(
        mask="M1", aaf_bin=0.05, chromosome="1"
    )
    age, height = pl.read_csv(exome.folder / "covar", separator="\t")["age"].to_numpy(), exome.traits["height"]
    for row in pooled.drop_nulls("beta").iter_rows(named=True):
        own = int(row["gene"][1:]) * PER_GENE + np.arange(PER_GENE)
        copies = exome.cohort.copies[own[exome.categories[own] == "LoF"]].clip(0)
        dose = copies[copies.mean(axis=1) < 0.1].sum(axis=0)[200:]
        slope = np.linalg.lstsq(np.column_stack([dose, age[200:], np.ones(len(dose))]), height[200:])[0][0]
        assert row["allele_count"] == dose.sum() and abs(row["beta"] - slope) < 0.5 * row["standard_error"]


def test_swapped_alleles_change_nothing_and_lacking_variants_only_their_genes(exome, out):
    expected, _ = pool(out, exome.folder / "part{0:2}.height.genes.cov")
    turned = exome.cohort.with_copies(np.where(exome.cohort.copies < 0, -1, 2 - exome.cohort.copies))
    first = store(
        exome, 0, out.with_name("turned"), *BINS, genotypes=turned.write(out.with_name("g"), alleles=("G", "A"))
    )
    out.with_name("lacks").write_text("".join(f"rs{at}\n" for at in range(PER_GENE + 5)))
    second = store(exome, 1, out.with_name("fewer"), *BINS, "--exclude", out.with_name("lacks"))
    pooled, printed = pool(out, first, second, exome.folder / "part2.height.genes.cov")
    assert (
        "lacks 1 of the 48 genes" in printed and pooled[:12]["allele_count"].sum() < expected[:12]["allele_count"].sum()
    )
    same = (pooled["n_variants"] == expected["n_variants"]) & (pl.Series(range(len(pooled))) >= 12)
    assert same.mean() > 0.85  # but for the few whose effect allele was the common one
    for column in ("beta", "p_skat", "allele_count"):
        assert_allclose(pooled.filter(same)[column], expected.filter(same)[column], 0.02, 2e-3)


def test_a_file_of_frequencies_sets_the_bins(exome, out):
    (path := out.with_name("aaf")).write_text("".join(f"rs{at} {0.001 if at < 300 else 0.4}\n" for at in range(600)))
    printed = run("genes", *exome.flags, *BINS, "--aaf-file", path, "--out", out)
    pooled, told = pool(out, exome.folder / "part{0:2}.height.genes.cov", "--aaf-file", path)
    assert gene_table(out)["n_variants"].equals(pooled["n_variants"]) and "keep their own frequencies" in printed
    counts = pooled.filter(mask="M2")["n_variants"].to_numpy().reshape(-1, 3)
    assert (
        (counts[:21, 1] == counts[:21, 2]).all()
        and (counts[22:42, 0] == counts[22:42, 2]).all()
        and "pooled frequ" in told
    )
    path.write_text("rs1 rare\n")
    assert "line 1" in refusal("meta", exome.folder / "whole.ill.genes.cov", "--aaf-file", path, "--out", out)


def test_a_cohort_that_stored_too_few_is_named(exome, out):
    narrow = store(exome, 0, out.with_name("narrow"), "--aaf-bins", "0.001")
    printed = pool(out, narrow, exome.folder / "part{1:2}.height.genes.cov")[1]
    assert "narrow.height.genes.cov has no score for" in printed and "above a frequency of 0.005" in printed
    run("report", "--out", out)
    assert "3 cohorts" in out.with_suffix(".html").read_text()


def test_storing_changes_no_table_names_no_sample_and_works_in_parts(exome, out):
    for part in (1, 2):
        run("genes", *exome.flags, *BINS, "--write-covariance", "--part", f"{part}/2", "--out", out)
    run("merge", "--out", out)
    assert Path(f"{out}.ill.genes.cov").read_bytes() == (exome.folder / "whole.ill.genes.cov").read_bytes()
    assert "is from an earlier run" in run("genes", *exome.flags, *BINS, "--out", out)
    assert gene_table(out).equals(gene_table(exome.folder / "whole"))
    for record in read_covariance(Path(f"{out}.ill.genes.cov"))[1]:
        assert max(max(one.shape) for one in record.load()[1].values()) <= PER_GENE**2


def test_files_that_do_not_belong_together(exome, out):
    height, ill = (exome.folder / f"part{at}.{trait}.genes.cov" for at, trait in enumerate(["height", "ill"]))
    assert "different kinds of trait" in refusal("meta", height, ill, "--out", out)
    assert "Pool each kind of file" in refusal("meta", height, exome.folder / "whole.ill.genes.tsv", "--out", out)
    out.write_bytes(height.read_bytes()[:-99])
    assert "cut short" in refusal("meta", out, "--out", out.with_name("cut"))


def test_few_cases_get_the_tail_of_their_count(exome, out):
    """Three cohorts, with 1% cases. Four of a burden's carriers are cases, where the normal tail is far too small."""
    own = np.flatnonzero(exome.categories[:PER_GENE] != "synonymous")
    copies = exome.cohort.copies[own].clip(0)
    carriers = np.flatnonzero(copies[copies.mean(axis=1) <= 0.01].any(axis=0))
    ill = np.isin(np.arange(N_SAMPLES), [*carriers[:4], *np.setdiff1d(np.arange(N_SAMPLES), carriers)[:26]])
    traits = exome.cohort.table(out.with_name("traits"), height=1 * ill)
    for third in range(3):
        out.with_name("keep").write_text("".join(f"f{at} s{at}\n" for at in range(third, N_SAMPLES, 3)))
        study = ["--bfile", exome.folder / "array", "--pheno", traits, "--keep", out.with_name("keep")]
        run("fit", *study, "--outcome-model", "none", "--out", own := out.with_name(f"few{third}"))
        run("genes", *exome.flags[:2], "--fit", f"{own}.fit", *exome.masks, *BINS, "--write-covariance", "--out", own)
    row = pool(out, out.with_name("few{0:2}.height.genes.cov"))[0].row(4, named=True)
    count = stats.hypergeom(N_SAMPLES, 30, len(carriers))
    assert (
        count.sf(4) < row["p_burden"] < count.sf(3)
        and stats.norm.sf((4 - count.mean()) / count.std()) < count.sf(4) / 10
    )
    assert row["beta"] == pytest.approx(
        np.log(4.5 / (len(carriers) - 3.5) / (26.5 / (N_SAMPLES - len(carriers)))), abs=0.25
    )


def test_a_trait_in_other_units_is_warned_of(exome, out):
    traits = exome.cohort.table(out.with_name("traits"), height=2.54 * exome.traits["height"])
    run("fit", "--bfile", exome.folder / "array", "--pheno", traits, "--out", out)
    run("genes", *exome.flags[:2], "--fit", f"{out}.fit", *exome.masks, *BINS, "--write-covariance", "--out", out)
    assert (
        "If its trait has other units"
        in pool(out, f"{out}.height.genes.cov", exome.folder / "part0.height.genes.cov")[1]
    )
    assert "other units" not in pool(out, exome.folder / "part{0:2}.height.genes.cov")[1]

"""--pfilter and --one-table, against the whole tables of the same fit."""

import gzip
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import calgwas
from calgwas.workflows.report.quantiles import expected_scores
from calgwas.workflows.summary.stored import load_summary
from tests.support import assert_same_table, least_squares, read_table, refusal, run

N_TRAITS = 110  # more than are scanned together


@pytest.fixture(scope="module")
def whole(cohort, bfile, tmp_path_factory):
    """The traits each lack their own samples. One is a disease, and one has the name of a file of --one-table."""
    folder, rng = tmp_path_factory.mktemp("many"), np.random.default_rng(0)
    values = cohort.trait * (np.arange(N_TRAITS - 2) % 3 == 0)[:, None] + rng.exponential(size=(N_TRAITS - 2, 603))
    values[rng.random(values.shape) < 0.03] = np.nan
    traits = {f"y{index}": own for index, own in enumerate(values)} | {"ill": 1 * (cohort.trait > 3), "loci": values[0]}
    flags = ["--pheno", cohort.table(folder / "traits", **traits), "--outcome-model", "none", "--no-report"]
    printed = run("assoc", "--bfile", bfile, *flags, "--out", folder / "whole")
    return folder / "whole", list(traits), printed


def lines_of(path):
    return Path(path).read_text().splitlines()


def test_many_traits_print_a_screenful_and_log_the_rest(whole):
    prefix, names, printed = whole
    log = Path(f"{prefix}.log").read_text()
    assert len(printed.splitlines()) < 30 and all(f"Trait '{name}'" in log for name in names)


def test_a_trait_does_not_depend_on_those_that_it_is_scanned_with(whole, bfile, out):
    run("scan", "--bfile", bfile, "--fit", f"{whole[0]}.fit", "--pheno-name", "y105", "--out", out)
    assert_same_table(read_table(out, "y105"), read_table(whole[0], "y105"))


def test_the_filter_keeps_just_the_rows_that_pass_and_changes_no_summary(whole, bfile, out):
    prefix, names, _ = whole
    bound = float(read_table(prefix, "y1")["p_value"].sort()[7])  # a row on the bound, as it is written
    run("scan", "--bfile", bfile, "--fit", f"{prefix}.fit", "--pfilter", bound, "--out", out)
    for name in names:
        header, *rows = lines_of(f"{prefix}.{name}.tsv")
        kept = [row for row in rows if row.split("\t")[7] != "NA" and float(row.split("\t")[7]) <= bound]
        assert lines_of(f"{out}.{name}.tsv") == [header, *kept]
        assert lines_of(f"{out}.{name}.loci.tsv") == lines_of(f"{prefix}.{name}.loci.tsv")
    found, expected = (load_summary(Path(f"{one}.summary")) for one in (out, prefix))
    for ours, theirs in zip(found.record.traits.values(), expected.record.traits.values(), strict=True):
        assert (ours.genomic_inflation, ours.status) == (theirs.genomic_inflation, theirs.status)
    assert_allclose(expected_scores(found.points[1]), expected_scores(expected.points[1]))
    assert "Warning" not in run("report", "--out", out) and "--pfilter" in Path(f"{out}.html").read_text()
    assert "--pfilter" in refusal("export", "--out", out, "--genome-assembly", "GRCh38")


def test_a_strict_filter_lists_the_loci_whose_leads_pass(whole, bfile, out):
    run("scan", "--bfile", bfile, "--fit", f"{whole[0]}.fit", "--pheno-name", "y0", "--pfilter", 1e-9, "--out", out)
    header, *loci = lines_of(f"{whole[0]}.y0.loci.tsv")
    strong = [line for line in loci if float(line.split("\t")[7]) <= 1e-9]
    assert 0 < len(strong) < len(loci) and lines_of(f"{out}.y0.loci.tsv") == [header, *strong]


@pytest.mark.parametrize("form", [[], ["--gz"], ["--parquet"]])
def test_one_table_has_every_traits_rows_whether_whole_or_in_parts(whole, bfile, tmp_path, form):
    names, outs = ["y0", "ill", "loci"], [tmp_path / "one", tmp_path / "parts"]
    scan = [
        "scan",
        "--bfile",
        bfile,
        "--fit",
        f"{whole[0]}.fit",
        "--pheno-name",
        *names,
        "--one-table",
        "--pfilter",
        0.1,
    ]
    run(*scan, *form, "--out", outs[0])
    for part in ("1/2", "2/2"):
        run(*scan, "--part", part, "--out", outs[1])
    run("merge", *form, "--out", outs[1])
    run(*scan[:-3], "--out", tmp_path / "apart")  # the same traits: among others, a sixth digit may round otherwise
    tables = [read_table(tmp_path / "apart", name).with_columns(trait=pl.lit(name)) for name in names]
    expected = pl.concat([tables[1].clear(), *tables], how="diagonal").filter(pl.col("p_value") <= 0.1)
    for out in outs:
        (path,) = tmp_path.glob(f"{out.name}.results.*")
        content = gzip.decompress(path.read_bytes()) if form == ["--gz"] else path.read_bytes()
        found = (
            pl.read_parquet(path)
            if form == ["--parquet"]
            else pl.read_csv(content, separator="\t", null_values="NA", schema=expected.schema)
        )
        assert found.cast(expected.schema).equals(expected)
        assert sorted(one.name for one in tmp_path.glob(f"{out.name}.*.*")) == [f"{out.name}.loci.tsv", path.name]
        loci = lines_of(f"{out}.loci.tsv")
        assert [line for line in loci if line.endswith("\ty0")] and loci[0].endswith("locus_variants\ttrait")
        assert len(loci) - 1 == sum(len(lines_of(f"{whole[0]}.{name}.loci.tsv")) - 1 for name in names)
        assert "Warning" not in run("report", "--out", out) and lines_of(f"{out}.loci.tsv") == loci


def test_parts_with_different_filters_are_refused(whole, bfile, out):
    scan = ["scan", "--bfile", bfile, "--fit", f"{whole[0]}.fit", "--pheno-name", "y0", "--out", out]
    run(*scan, "--part", "1/2", "--pfilter", 0.01)
    assert "--pfilter 0.01" in refusal("merge", "--out", out)
    run(*scan, "--part", "2/2")
    assert "another --pfilter" in refusal("merge", "--out", out)


def test_python_gives_each_trait_its_own_columns_from_one_table(whole, bfile, out):
    run("scan", "--bfile", bfile, "--fit", f"{whole[0]}.fit", "--pheno-name", "y0", "ill", "--out", out)
    results = calgwas.scan(bfile, f"{whole[0]}.fit", pheno_name=["y0", "ill"], one_table=True, pfilter=0.5)
    for name, table in results.tables.items():
        expected = read_table(out, name).filter(pl.col("p_value") <= 0.5)
        assert table.cast(expected.schema).equals(expected)
    assert results.record["pfilter"] == 0.5


@pytest.mark.parametrize("n_covariates", [12, 150])
def test_many_covariates_give_the_effects_of_least_squares(cohort, bfile, tmp_path, out, n_covariates):
    """With a missing call or two the covariates are taken out by Woodbury's identity, and with more directly."""
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((n_covariates, 603)) + cohort.copies[:n_covariates].clip(0) / 2
    trait = np.where(rng.random(603) < 0.1, np.nan, cohort.trait + covariates.sum(axis=0) / 5)
    files = {"pheno": {"y": trait}, "covar": {f"c{index}": own for index, own in enumerate(covariates)}}
    flags = [
        word for name, columns in files.items() for word in (f"--{name}", cohort.table(tmp_path / name, **columns))
    ]
    run("assoc", "--bfile", bfile, *flags, "--outcome-model", "none", "--no-report", "--out", out)
    table, (beta, error) = read_table(out, "y"), least_squares(cohort, trait, covariates=covariates)
    assert np.std((table["beta"].to_numpy() - beta) / error) < 0.3
    assert np.median(table["standard_error"].to_numpy() / error) == pytest.approx(
        (540 / (540 - n_covariates)) ** 0.5, abs=0.05
    )

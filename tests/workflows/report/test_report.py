import gzip
import hashlib
import re
from dataclasses import replace

import numpy as np
import polars as pl
import yaml
from numpy.testing import assert_allclose

from calgwas.gwas.score.columns import SampleSets
from calgwas.gwas.score.statistic import Estimates
from calgwas.kernels.scan import layout
from calgwas.workflows.report.page import p_text
from calgwas.workflows.report.quantiles import expected_scores
from calgwas.workflows.runtime.record import LocusRules
from calgwas.workflows.scan import rows
from calgwas.workflows.summary.chunk import POINT, Sampler, from_text, plotting_rate
from tests.support import assoc, read_table, run, tool


def test_a_run_without_a_report_leaves_no_stale_one(bfile, out):
    out.with_suffix(".html").write_text("an earlier run")
    assoc(bfile, out)
    assert not out.with_suffix(".html").exists()


def test_thinned_points_keep_the_quantiles_and_every_hit():
    size = 300_000
    p = np.random.default_rng(0).random(size) ** 1.1
    sampler = Sampler(
        pl.DataFrame({"chromosome": ["1"] * size, "position": range(size)}),
        np.zeros(size),
        np.arange(size),
        plotting_rate(size, 1),
        LocusRules(),
    )
    found = Estimates.blank(size, 1, 1)
    found.effects[..., layout.STATUS], found.effects[:, 0, layout.LOG_P] = layout.TESTED, np.log(p)
    tested = rows.Tested(found, SampleSets(np.ones((1, 1), bool), [0], [None]), False, ())
    points = from_text(sampler.summarise(tested, np.zeros((1, size), np.uint32))[0]["points"], POINT)
    expected, observed = expected_scores(points)
    assert len(points) < size / 10 and (observed > 3).sum() == (p < 1e-3).sum()
    assert_allclose(
        expected,
        -np.log10((np.searchsorted(np.sort(p), 10.0 ** -(observed.astype(float) + 1e-5)) + 0.5) / size),
        atol=0.02,
    )


def test_p_values_are_written_past_the_smallest_float():
    assert [p_text(score) for score in (5, 7.301, 400.0001, 999.5)] == ["1.0e-5", "5.0e-8", "1.0e-400", "3.2e-1000"]


def test_gzip_and_parquet_hold_the_same_table(bfile, fit, expected, out):
    for flag in ("--gz", "--parquet"):
        run("scan", "--bfile", bfile, "--fit", fit, "--out", out, flag)
    assert sorted(path.name for path in out.parent.glob("*PHENO1*")) == [
        f"run.PHENO1.{end}" for end in ("loci.tsv", "parquet", "tsv.gz")
    ]
    assert (
        gzip.decompress(out.with_suffix(".PHENO1.tsv.gz").read_bytes())
        == bfile.with_name("default.PHENO1.tsv").read_bytes()
    )
    assert pl.read_parquet(out.with_suffix(".PHENO1.parquet")).equals(expected)


def test_the_export_keeps_the_catalogs_rules(cohort, tmp_path, out):
    copies, names = cohort.copies.copy(), ["26", "25", "23", "24", "0", *cohort.chromosomes[5:]]
    copies[:4], copies[5] = copies[:4] & 2, 0
    bim = replace(cohort, copies=copies, chromosomes=names).write(tmp_path / "data").with_suffix(".bim")
    bim.write_text(bim.read_text().replace("rs6\t", "chip:6\t").replace("\t400000\tA", "\t400000\tI"))
    assoc(tmp_path / "data", out)
    run("export", "--out", out, "--genome-assembly", "GRCh38")
    path = out.with_suffix(".ssf") / "PHENO1.tsv.gz"
    table, metadata = pl.read_csv(path, separator="\t"), yaml.safe_load(path.with_suffix(".gz-meta.yaml").read_text())
    assert table.select("chromosome", "rsid")[-4:].rows() == [(23, "rs1"), (23, "rs2"), (24, "rs3"), (25, "rs0")]
    assert len(table) == 797 and table.select("variant_id", "rsid").row(0) == ("1_350000_G_A", "#NA")
    assert table["beta"][0] == read_table(out)["beta"][6]
    assert metadata["data_file_md5sum"] == hashlib.md5(path.read_bytes()).hexdigest()


def test_tabix_indexes_the_gzipped_table_and_the_export(bfile, fit, out):
    run("scan", "--bfile", bfile, "--fit", fit, "--out", out, "--gz")
    run("export", "--out", out, "--genome-assembly", "GRCh38")
    for path in (f"{out}.PHENO1.tsv.gz", f"{out}.ssf/PHENO1.tsv.gz"):
        tool("tabix", "-S1", "-s1", "-b2", "-e2", path)
        assert re.findall(r"rs\d+", tool("tabix", path, "4:39950000-40000000")) == ["rs798", "rs799"]


def test_gene_tests_are_shown_only_with_the_fit_that_they_are_of(cohort, bfile, tmp_path, out):
    (regions := tmp_path / "regions").write_text("1 0 900000 GENE_A\n")
    assoc(bfile, out, "--pheno", traits := cohort.table(tmp_path / "traits", PHENO1=cohort.trait))
    run("genes", "--bfile", bfile, "--fit", f"{out}.fit", "--regions", regions, "--aaf-bins", "all", "--out", out)
    moved = cohort.table(tmp_path / "moved", PHENO1=cohort.trait)
    cohort.table(traits, PHENO1=-cohort.trait)
    for pheno, is_same in ((moved, True), (traits, False)):
        printed = run("assoc", "--bfile", bfile, "--pheno", pheno, "--out", out)
        assert ("GENE_A" in out.with_suffix(".html").read_text()) == ("another fit" not in printed) == is_same


def test_saved_plots_name_their_peaks_and_scaffolds_in_real_fonts(cohort, tmp_path, out):
    names = [f"super_scaffold_{2001 + variant // 40}" for variant in range(800)]
    assoc(replace(cohort, chromosomes=names).write(tmp_path / "data"), out)
    (genes := tmp_path / "genes").write_text(f"{names[40]} 2000000 2100000 $GENE$\n")
    for format in ("svg", "pdf"):
        run("report", "--out", out, "--save-plots", format, "--genes", genes)
    folder, leads = out.with_suffix(".plots"), read_table(out, "PHENO1.loci")["rsid"].to_list()
    texts = set(re.findall(r">([^<>]+)</text>", (folder / "PHENO1.manhattan.svg").read_text()))
    assert {*names, "$GENE$", "rs0"} <= texts
    assert len(list(folder.glob("PHENO1.region*.pdf"))) == len(leads)
    region = (folder / f"PHENO1.region{leads.index('rs40') + 1}.svg").read_text()
    assert ">rs40<" in region and ">$GENE$<" in region
    assert b"/Type3" not in (folder / "PHENO1.manhattan.pdf").read_bytes()

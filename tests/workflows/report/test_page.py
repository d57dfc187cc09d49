"""What the page says, and how large it is."""

import base64
import gzip
import html
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from msgspec import structs
from numpy.testing import assert_allclose
from scipy import stats

from calgwas.workflows.report import plots
from calgwas.workflows.report.methods import covariate_list
from calgwas.workflows.report.page import save_page
from calgwas.workflows.report.quantiles import Curve, confidence_band
from calgwas.workflows.report.thinning import fair_shares, thin
from calgwas.workflows.report.verdicts import Expected, judge_checks, judge_inflation
from calgwas.workflows.summary.chunk import POINT
from calgwas.workflows.summary.stored import load_summary
from tests.support import make_cohort, read_table, refusal, run

PACKED = r'"data:application/gzip;base64,([^"]*)"'


def unpacked(out):
    found = re.findall(PACKED, out.with_suffix(".html").read_text())
    return [json.loads(gzip.decompress(base64.b64decode(text))) for text in found]


def words(out):
    page = re.sub(r"<(script|style)>.*?</\1>|<[^>]*>", " ", out.with_suffix(".html").read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(page).split())


@pytest.fixture
def copied(reported, out):
    for path in reported.parent.glob("run.*"):
        shutil.copy(path, out.parent)
    return out


def test_the_page_shows_no_sample_and_needs_no_network(reported):
    page = re.sub(r'"data:[^"]*"', "", reported.with_suffix(".html").read_text())
    assert "no sample of" in page and not re.search(r"<b>|<i>", page)
    assert not re.search(r"\b[sf]\d+\b|stranger|https?:", page + json.dumps(unpacked(reported)))


def test_the_page_tells_of_the_run(reported):
    text, record = words(reported), json.loads(reported.with_suffix(".json").read_text())
    assert f"calgwas assoc --bfile {reported.with_name('data')} --pheno" in text
    assert record["date"][:10] in text and (date.today() - date.fromisoformat(record["date"][:10])).days in (0, 1)
    assert all(f"{path} {fingerprint}" in text for path, fingerprint in record["inputs"].items())
    assert "We adjusted for age and centre (3 categories)." in text and record["fit"]["outcome_model"] in text
    trait = record["traits"]["HDL/LDL<i>"]
    assert f"{trait['heritability']:.2f} ± {trait['heritability_error']:.2f} {trait['accuracy']:.3f}" in text
    assert "Third degree 0" in text and "The outcome model was a cross-fitted polygenic score" in text


def test_the_methods_name_a_scans_conditions(reported, out):
    run("scan", "--bfile", reported.with_name("data"), "--fit", f"{reported}.fit", "--out", out, "--condition", "rs0")
    run("report", "--out", out)
    assert "Each test was conditional on rs0." in words(out) and "conditional" not in words(reported)
    assert "We adjusted for age and centre (3 categories)." in words(out)


def test_inflation_by_frequency_is_that_of_the_table(reported):
    table = read_table(reported, "ill").drop_nulls("p_value")
    common = table.filter(pl.col("effect_allele_frequency").is_between(0.05, 0.95))
    count, factor = re.findall(r"5% and over (\d+) ([\d.]+)", words(reported))[1]
    assert int(count) == len(common)
    assert float(factor) == pytest.approx(
        stats.chi2.isf(common["p_value"].median(), 1) / stats.chi2.median(1), abs=0.03
    )


def test_a_merged_scan_has_the_same_plots_and_they_can_be_saved(reported, out):
    for part in ("1/2", "2/2"):
        run("scan", "--bfile", reported.with_name("data"), "--fit", f"{reported}.fit", "--out", out, "--part", part)
    run("merge", "--out", out, "--parquet")
    run("report", "--out", out, "--save-plots", "pdf", "--genes", reported.with_name("genes.bed"))
    assert unpacked(out) == unpacked(reported) and f"--remove {reported.with_name('remove')}" in words(out)
    assert (out.with_suffix(".plots") / "HDL_LDL_i_.manhattan.pdf").read_bytes().startswith(b"%PDF")
    labels = plots.manhattan(load_summary(out.with_suffix(".summary")), 0).axes[0].get_xticklabels()
    assert [label.get_text().strip() for label in labels] == [*map(str, range(1, 23)), "X", "Y", "MT"]


def test_the_page_needs_no_matplotlib():
    script = "import sys, calgwas.workflows.report.command; print('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("change", [lambda lines: lines[:1] + lines[:0:-1], lambda lines: lines[:300], lambda _: []])
def test_a_changed_table_is_not_trusted(copied, change):
    table = Path(f"{copied}.ill.tsv")
    table.write_text("".join(change(table.read_text().splitlines(True))))
    assert "run.ill.tsv has changed" in run("report", "--out", copied)
    assert "has changed" in words(copied) and [len(one["effects"]) for one in unpacked(copied)[1]["loci"]] == [1] * 4


def test_bad_genes_stop_a_run_before_its_fit(bfile, copied, tmp_path):
    genes, other = tmp_path / "genes.bed", tmp_path / "other"
    genes.write_text("1\t5\t9\tA\n1\tfive\t9\tB\n")
    assert "genes.bed, line 2" in refusal("assoc", "--bfile", bfile, "--genes", genes, "--out", other)
    assert not other.with_suffix(".fit").exists()
    assert "is for the report" in run("assoc", "--bfile", bfile, "--genes", genes, "--no-report", status=2)
    genes.write_text("scaffold9\t5\t9\tA\n")
    assert "no gene is drawn" in run("report", "--out", copied, "--genes", genes)


def test_a_hundred_traits_with_many_loci_fit_in_a_few_megabytes(reported, out):
    size, rng, summary = 30_000, np.random.default_rng(0), load_summary(reported.with_suffix(".summary"))
    code, position = np.arange(size) * 22 // size, np.arange(size) % 3000 * 20_000 + rng.integers(1, 20_000, size)
    score = rng.exponential(1 / np.log(10), size) * rng.choice([1, 10], size, p=[0.95, 0.05])
    figures = {name: rng.random(size) for name in ("beta", "standard_error", "effect_allele_frequency")}
    table = pl.DataFrame(figures | {"base_pair_location": position, "neg_log_10_p_value": score}).with_columns(
        chromosome=pl.Series(code + 1).cast(pl.String),
        rsid="rs" + pl.lit(pl.Series(rng.integers(10**9, size=size)).cast(pl.String)),
        effect_allele=pl.Series(rng.choice(list("ACGT"), size)),
        other_allele=pl.Series(rng.choice(list("ACGT"), size)),
    )
    rows = np.argsort(-score)[:500].tolist()
    leads = [structs.replace(summary.loci[0][0], **table.row(row, named=True), row=row) for row in rows]
    leads = [structs.replace(lead, locus_start=None, locus_end=None) for lead in leads]
    points = np.rec.fromarrays([code, position, score, rng.random(size) ** 3 / 2, np.ones(size)], POINT).view(
        np.ndarray
    )
    summary.record.variants = structs.replace(summary.record.variants, written=size)
    summary.record.traits = {f"trait{index}": summary.record.traits["ill"] for index in range(100)}
    many = replace(summary, loci=[leads] * 100, points=[points] * 100, links=[None] * 100)
    assert save_page(out.with_suffix(".html"), many, [table] * 100, None) == []
    assert out.with_suffix(".html").stat().st_size < 5e6
    assert unpacked(out)[100]["loci"][0]["label"] == leads[0].rsid


def test_thinning_keeps_lone_points_and_room_is_shared_fairly():
    rng = np.random.default_rng(0)
    x, score = rng.random(100_000), np.r_[50, 9, 7, rng.random(99_997) * 3]
    kept = thin(x, score, 2000)
    assert 1200 < len(kept) <= 2000 and kept[:3].tolist() == [0, 1, 2] and thin(x, score, 1).tolist() == [0]
    assert fair_shares([500, 2, 0, 70], 100) == [49, 2, 0, 49]


def test_the_confidence_band_holds_95_percent_of_null_points():
    expected = -np.log10((np.arange(2000) + 0.5) / 2000)
    band = confidence_band(Curve(0, expected, expected))
    scores = -np.log10(np.sort(np.random.default_rng(0).random((2000, 2000)), axis=1))
    for rank in (0, 20, 1000):
        low, high = (np.interp(expected[rank], band[:, 0], band[:, side]) for side in (1, 2))
        assert_allclose(((scores[:, rank] > low) & (scores[:, rank] < high)).mean(), 0.95, atol=0.015)


def test_verdicts_follow_the_figures(reported):
    cases = [(0.99, 10**6), (0.9, 500), (0.9, 10**6), (1.1, 10**6), (1.5, 10**6), (3, 24), (None, 0)]
    assert [judge_inflation(*case, Expected()).word for case in cases] == [
        "Fine",
        "Fine",
        "Low",
        "Raised",
        "High",
        *["Too few"] * 2,
    ]
    assert [judge_inflation(1.5, 10**6, Expected(share)).word for share in (0.5, 0.4, 0.1)] == [
        "Explained",
        "Raised",
        "High",
    ]
    record = load_summary(reported.with_suffix(".summary")).record
    assert {verdict.grade for verdict in judge_checks(record).values()} == {"good"}
    propensity = record.fit.propensity
    propensity["balance"].reverse()  # as if nothing were weighted
    propensity["reliability"][1][2] = [0.8 * total for total in propensity["reliability"][1][2]]
    propensity["overlap"] = [[0.9, 0.1], [0.1, 0.9]]
    assert [verdict.word for verdict in judge_checks(record).values()][:3] == ["Off", "Low", "Uneven"]


def test_covariates_are_named_once():
    assert covariate_list(["age"]) == "age"
    assert covariate_list(["age", "site=b", "site=c=d", "sex=M"]) == "age, site (3 categories) and sex (2 categories)"
    assert covariate_list([f"x{index}" for index in range(100)]).endswith("x28 and 71 others")


def test_the_methods_count_each_traits_own_samples_and_variants(cohort, bfile, tmp_path, out):
    some = np.where(np.arange(603) < 300, cohort.trait > np.median(cohort.trait), np.nan)
    run("fit", "--bfile", bfile, "--pheno", cohort.table(tmp_path / "traits", a=cohort.trait, b=some), "--out", out)
    copies = cohort.copies.copy()
    copies[:5, :300] = 0
    part = cohort.with_copies(copies).write(tmp_path / "part", samples=slice(100, None))
    run("scan", "--bfile", part, "--fit", f"{out}.fit", "--out", out)
    run("report", "--out", out)
    counts = [(read_table(out, name)["status"] == "ok").sum() for name in "ab"]
    said = f"for a, {counts[0]} variants in 503 samples; for b, {counts[1]} variants in 200 samples"
    assert counts[0] > counts[1] and f"{said} ({np.nansum(some[100:]):.0f} cases)." in words(out)


def test_a_polygenic_traits_inflation_is_explained_and_a_batchs_is_not(tmp_path, out):
    rng = np.random.default_rng(0)
    cohort = make_cohort(2000, 2000).with_copies(copies := rng.binomial(2, 0.4, (2000, 2000)))
    genetic, batch = rng.standard_normal(2000) @ copies, rng.integers(2, size=2000)
    traits = cohort.table(tmp_path / "traits", y=genetic / genetic.std() + rng.standard_normal(2000) + batch / 2)
    run("assoc", "--bfile", cohort.write(tmp_path / "array"), "--pheno", traits, "--out", out)
    record = json.loads(out.with_suffix(".json").read_text())
    assert record["fit"]["independent_variants"] == pytest.approx(2000, rel=0.1)
    assert record["traits"]["y"]["genomic_inflation"] > 1.3 and "Explained The inflation" in words(out)
    shifted = rng.binomial(2, 0.4 + 0.15 * (batch - 0.5) * rng.standard_normal((2000, 1)).clip(-2, 2))
    run("scan", "--bfile", cohort.with_copies(shifted).write(tmp_path / "b"), "--fit", f"{out}.fit", "--out", out)
    run("report", "--out", out)
    assert "High The inflation" in words(out)

"""`calgwas qtl`, against `assoc` on the same traits, and formulas worked by hand."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calgwas
from calgwas.workflows.qtl import plan
from tests.support import read_table, refusal, run

WINDOW, N_TRAITS = 600_000, 60
VARIANT_OF = np.arange(N_TRAITS) * 13 + 5  # beside each trait


@pytest.fixture(scope="module")
def study(cohort, tmp_path_factory):
    """Skewed traits, of which every fourth has an effect nearby. The first also has one far away, and gaps."""
    folder, rng = tmp_path_factory.mktemp("qtl"), np.random.default_rng(0)
    factors = rng.standard_normal((40, 603))
    values = rng.exponential(size=(N_TRAITS, 603)) + cohort.population + rng.normal(0, 0.1, (N_TRAITS, 40)) @ factors
    values[::4] += 0.6 * cohort.copies[VARIANT_OF[::4]].clip(0)
    values[0] += 0.8 * cohort.copies[700].clip(0)
    values[0, :20] = np.nan
    end = 50_000 * (VARIANT_OF + 1)
    places = {
        "#chr": [f"chr{cohort.chromosomes[at]}" for at in VARIANT_OF],
        "start": end - 1 - 120_000 * (VARIANT_OF % 2),
        "end": end,
    }
    bed = pl.DataFrame(places | {"id": [f"g{index}" for index in range(N_TRAITS)]})
    bed = bed.hstack(pl.DataFrame(values, cohort.ids, orient="row", nan_to_null=True))[rng.permutation(N_TRAITS)]
    bed.write_csv(folder / "traits.bed", separator="\t", null_value="NA")
    in_rows = pl.DataFrame({"id": [f"f{index}" for index in range(40)]}).hstack(
        pl.DataFrame(factors, cohort.ids, orient="row")
    )
    in_rows.write_csv(folder / "factors", separator="\t")
    cohort.table(folder / "traits", **{f"g{index}": own for index, own in enumerate(values)})
    cohort.table(folder / "columns", **{f"f{index}": own for index, own in enumerate(factors)})
    return folder, bed


def qtl(bfile, study, out, *flags, pheno="traits.bed", covar="factors", status=0):
    files = ["--pheno", study[0] / pheno, "--covar", study[0] / covar]
    return run("qtl", "--bfile", bfile, *files, "--window", WINDOW, "--out", out, *flags, status=status)


@pytest.fixture(scope="module")
def mapped(bfile, study):
    qtl(bfile, study, out := study[0] / "mapped", "--trans", 1e-3)
    return out


def cis_of(out):
    return pl.read_csv(f"{out}.cis.tsv", separator="\t", null_values="NA")


def assert_same_results(out, expected, kinds=("pairs",)):
    for kind in kinds:
        found, wanted = (pl.read_parquet(f"{one}.{kind}.parquet").sort("trait", "rsid") for one in (out, expected))
        assert found.select("trait", "rsid", "distance", "n").equals(wanted.select("trait", "rsid", "distance", "n"))
        assert_allclose(found["neg_log_10_p_value"], wanted["neg_log_10_p_value"], 1e-3, 1e-4)
    assert (
        cis_of(out).select("trait", "n_variants", "rsid").equals(cis_of(expected).select("trait", "n_variants", "rsid"))
    )
    assert_allclose(np.log(cis_of(out)["q_value"]), np.log(cis_of(expected)["q_value"]), 1e-3, 1e-3)


def test_the_pairs_are_the_rows_of_a_scan(bfile, study, mapped, out):
    folder, bed = study
    flags = ["--pheno", folder / "traits", "--covar", folder / "columns", "--outcome-model", "none", "--one-table"]
    run("assoc", "--bfile", bfile, *flags, "--no-report", "--out", out)
    position = pl.col("base_pair_location")
    scanned = read_table(out, "results").join(bed[:, :4], left_on="trait", right_on="id").drop_nulls("p_value")
    scanned = scanned.with_columns(
        distance=pl.when("chr" + pl.col("chromosome") == pl.col("#chr")).then(
            position - position.clip(pl.col("start") + 1, "end")
        )
    )
    near = (pl.col("distance").abs() <= WINDOW).fill_null(False)
    for kind, expected in {
        "pairs": scanned.filter(near),
        "trans": scanned.filter(~near, pl.col("p_value") <= 1e-3),
    }.items():
        found, expected = (
            pl.read_parquet(f"{mapped}.{kind}.parquet").sort("trait", "rsid"),
            expected.sort("trait", "rsid"),
        )
        assert found.columns == [*scanned.columns[:11], "distance", "trait"]
        assert found.select("trait", "rsid", "distance", "n").equals(expected.select("trait", "rsid", "distance", "n"))
        assert_allclose(
            found["beta"] / expected["standard_error"], expected["beta"] / expected["standard_error"], 0, 1e-3
        )
        assert_allclose(found["neg_log_10_p_value"], expected["neg_log_10_p_value"], 1e-3, 1e-3)
    assert found.sort("p_value").select("trait", "rsid").row(0) == ("g0", "rs700")


def test_each_trait_has_its_lead_a_cauchy_combination_and_a_q_value(study, mapped):
    cis, pairs = cis_of(mapped), pl.read_parquet(f"{mapped}.pairs.parquet").partition_by("trait", as_dict=True)
    assert cis["trait"].equals(study[1]["id"]) and cis.columns[:5] == [
        "trait",
        "n_variants",
        "trait_p_value",
        "q_value",
        "chromosome",
    ]
    for row in cis.iter_rows(named=True):
        own = pairs[row["trait"],].sort("p_value")
        assert (row["n_variants"], row["rsid"], row["beta"]) == (len(own), own["rsid"][0], own["beta"][0])
        combined = stats.cauchy.sf(stats.cauchy.isf(own["p_value"].clip(0, 0.999)).mean())
        assert row["trait_p_value"] == pytest.approx(combined, rel=5e-3, abs=0)
    assert_allclose(cis["q_value"], stats.false_discovery_control(cis["trait_p_value"]), 1e-4)
    assert set(cis.filter(pl.col("q_value") < 1e-3)["trait"]) <= {f"g{index}" for index in range(0, N_TRAITS, 4)}
    assert (cis["q_value"] < 0.05).sum() >= 12


def test_parts_merge_to_the_whole_and_the_report_shows_it(bfile, study, mapped, out):
    qtl(bfile, study, out, "--trans", 1e-3, "--part", "1/3")
    assert "calgwas qtl --part 2/3" in refusal("merge", "--out", out)
    qtl(bfile, study, out, "--part", "2/3")
    qtl(bfile, study, out, "--trans", 1e-3, "--part", "3/3")
    assert "another --window, --trans or --finemap" in refusal("merge", "--out", out)
    qtl(bfile, study, out, "--trans", 1e-3, "--part", "2/3")
    run("merge", "--out", out)
    assert_same_results(out, mapped, ("pairs", "trans"))
    run("report", "--out", out)
    strongest = cis_of(mapped).sort("trait_p_value").row(0, named=True)
    for page in (Path(f"{one}.html").read_text() for one in (out, mapped)):
        assert f"<td>{strongest['trait']}</td>" in page and f"<td>{strongest['rsid']}</td>" in page


def test_an_interrupted_run_goes_on_from_its_finished_tasks(bfile, study, mapped, out, monkeypatch):
    monkeypatch.setattr(plan, "MOST_TRAITS", 3)
    Path(f"{out}.pairs.parquet").mkdir()  # so that the last step fails
    qtl(bfile, study, out, status=1)
    Path(f"{out}.pairs.parquet").rmdir()
    ledger = out.with_name(f".{out.name}.work") / "ledger.jsonl"
    ledger.write_bytes(b"".join(ledger.read_bytes().splitlines(True)[:6]))
    assert "Resuming: 5 of" in qtl(bfile, study, out)
    assert_same_results(out, mapped)


def test_qtltools_files_and_covariates_in_columns_give_the_same(bfile, study, mapped, out):
    folder, bed = study
    six = (
        bed[:, :4]
        .with_columns(pl.col("#chr").str.strip_prefix("chr"), gid=pl.lit("."), strand=pl.lit("-"))
        .hstack(bed[:, :3:-1])
    )
    (folder / "six.bed.gz").write_bytes(gzip.compress(six.write_csv(separator="\t", null_value="NA").encode()))
    (folder / "spaced").write_text((folder / "factors").read_text().replace("\t", " ").removeprefix("id "))
    for covar in ("spaced", "columns"):
        qtl(bfile, study, out, pheno="six.bed.gz", covar=covar)
        assert_same_results(out, mapped)


def test_python_takes_a_table(bfile, study, mapped):
    results = calgwas.qtl(bfile, study[1], study[0] / "factors", window=WINDOW)
    assert results.trans is None and len(results.pairs) == results.cis["n_variants"].sum()
    assert_allclose(results.cis["q_value"], cis_of(mapped)["q_value"], 1e-3)


def test_what_matches_nothing_is_counted_and_keeps_its_row(bfile, study, out):
    folder, bed = study
    odd = bed.rename({"s7": "stranger"}).with_columns(
        pl.when(pl.col("id") == "g1").then(pl.lit("chrUn")).otherwise(pl.col("#chr")).alias("#chr"),
        *(pl.when(pl.col("id") == "g2").then(10**9).otherwise(name).alias(name) for name in ("start", "end")),
    )
    odd = odd.with_columns(
        pl.when(pl.col("id") == "g3").then(1.0).otherwise(name).alias(name) for name in odd.columns[4:]
    )
    odd.write_csv(folder / "odd.bed", separator="\t", null_value="NA")
    printed = qtl(bfile, study, out, pheno="odd.bed", status=3)
    for words in ("1 trait on chromosomes", "'chrUn'", "1 sample of", "'g3' is skipped", "57 of 60 tested"):
        assert words in printed
    assert cis_of(out).filter(pl.col("q_value").is_null()).sort("trait")[:, :2].rows() == [
        ("g1", 0),
        ("g2", 0),
        ("g3", 0),
    ]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text.replace("\nchr", "\nscaffold"), "It has 'scaffold"),
        (lambda text: text.replace("\ts", "\tS"), "The letter case differs"),
        (lambda text: text.replace("\ts1\t", "\ts2\t"), "more than one column for the sample 's2'"),
        (lambda text: text.replace("\tg1\t", "\tg2\t"), "more than one trait named 'g2'"),
        (lambda text: text.replace("\tNA", "\tlow", 1), "'g0' is 'low', which is not a number"),
        (lambda text: text.replace("\tNA", "", 1), "where the header has 607"),
        (lambda text: text.partition("\n")[2], "has no header"),
        (lambda text: "FID\tIID\ta\tb\tc\nf0\ts0\t1\t2\t3\n", "is not a phenotype BED"),
    ],
)
def test_a_bad_phenotype_file_is_refused_with_its_cause(bfile, study, tmp_path, out, edit, words):
    (bad := tmp_path / "bad.bed").write_text(edit((study[0] / "traits.bed").read_text()))
    assert words in qtl(bfile, study, out, pheno=bad, status=1)


def test_no_output_replaces_an_input(bfile, study, out):
    shutil.copy(study[0] / "traits.bed", f"{out}.cis.tsv")
    assert "replace" in qtl(bfile, study, out, pheno=f"{out}.cis.tsv", status=1)


def test_the_bench_times_it(out):
    assert "| qtl" in run("bench", "--work", "qtl", "--scan-variants", 1000, "--repeats", 1, "--out", out)


def test_significant_traits_are_fine_mapped(bfile, study, mapped, out):
    folder = study[0]
    results = calgwas.qtl(bfile, folder / "traits.bed", folder / "factors", window=WINDOW, finemap=True)
    significant = set(results.cis.filter(pl.col("q_value") <= 0.05)["trait"])
    assert set(results.finemap["trait"]) == significant and results.finemap.columns[-1] == "trait"
    found = {trait: rsid for trait, rsid in results.signals.select("trait", "rsid").rows() if int(trait[1:]) % 4 == 0}
    assert found == {f"g{index}": f"rs{VARIANT_OF[index]}" for index in range(0, N_TRAITS, 4)}
    for part in ("1/2", "2/2"):
        qtl(bfile, study, out, "--finemap", "--part", part)
    run("merge", "--out", out)
    assert_same_results(out, mapped)
    assert pl.read_csv(f"{out}.signals.tsv", separator="\t")["rsid"].equals(results.signals["rsid"])

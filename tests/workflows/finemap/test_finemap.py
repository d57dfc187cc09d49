"""`calgwas finemap`, against a known truth, least squares, and the scan."""

import json
import shlex
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import calgwas
from calgwas.errors import CalgwasError
from calgwas.io.results.covariance import from_triangle, read_covariance
from calgwas.workflows.finemap import command, task
from tests.support import read_table, refusal, run, use_the_kinship
from tests.workflows.finemap.loci import CAUSAL, RANGES, causal_by_set, mapped_table

FILES = [f"{trait}.{kind}" for trait in ("height", "ill") for kind in ("finemap.tsv", "signals.tsv", "finemap.cov")]
ASKED = ["--range", *RANGES, "--write-covariance"]


def contents(out):
    return [Path(f"{out}.{name}").read_bytes() for name in FILES]


def copy_scan(flags, out):
    """The summary names its tables, so the prefix keeps its name."""
    shutil.copytree(flags[1].parent, out, ignore=shutil.ignore_patterns("ranged*"))
    return out / "data"


@pytest.mark.parametrize("trait", ["height", "ill"])
def test_each_causal_variant_has_a_set_and_rows_are_the_scans(flags, ranged, trait):
    table, scanned = mapped_table(ranged, trait), read_table(flags[1], trait)[:160]
    assert causal_by_set(table) == [1, 1, 1] and table.filter(locus=RANGES[1])["pip"].max() < 0.2
    assert table.columns[:12] == ["locus", *scanned.columns[:9], "pip", "signal"]
    assert_allclose(table["beta"] / scanned["standard_error"], scanned["beta"] / scanned["standard_error"], atol=0.01)
    twins = table[130:132]
    assert twins["signal"].to_list() == [1, 1] and twins["pip"].to_list() == pytest.approx([0.5, 0.5], abs=0.05)
    factors = np.exp(table.filter(locus=RANGES[2])["lbf_1"].to_numpy())
    assert factors[30] / factors.sum() == pytest.approx(twins["pip"][0], abs=0.02)


def test_a_signals_effect_is_given_the_others(loci, ranged):
    signals, kept = mapped_table(ranged, kind="signals").filter(locus=RANGES[0]), (loci.copies[[20, 27]] >= 0).all(0)
    design = np.column_stack([loci.copies[[20, 27]].T, np.eye(3)[loci.population]])[kept]
    assert signals["rsid"].to_list() == ["rs20", "rs27"]
    assert_allclose(signals["beta"], np.linalg.lstsq(design, loci.trait[kept])[0][:2], atol=0.015)
    within = design[:, 2:] @ np.linalg.lstsq(design[:, 2:], both := np.c_[design[:, :2], loci.trait[kept]])[0]
    variances = (both - within).var(axis=0)
    assert_allclose(signals["variance_explained"], signals["beta"].to_numpy() ** 2 * variances[:2] / variances[2], 0.05)


def test_the_stored_linkage_is_that_within_populations(loci, ranged):
    about, records = read_covariance(Path(f"{ranged}.height.finemap.cov"))
    variants, arrays = records[1].load()
    doses = np.ma.masked_less(loci.copies[60:100], 0).astype(float)
    for own in np.eye(3, dtype=bool)[:, loci.population]:
        doses[:, own] -= doses[:, own].mean(axis=1)[:, None]
    stored = from_triangle(arrays["correlation"], np.arange(40), np.arange(40))
    assert np.abs(stored - np.corrcoef(doses.filled(0))).max() < 0.02
    assert variants["id"][0] == "rs60" and about["n"] == len(loci.ids)
    assert b"s2999" not in records[1].path.read_bytes()


def test_a_scans_loci_are_joined(flags, out):
    prefix = copy_scan(flags, out)
    assert "3 signals in" in run("finemap", *flags, "--out", prefix)
    table = mapped_table(prefix)
    assert causal_by_set(table) == [1, 1, 1] and table["rsid"].is_unique().all()
    assert table["locus"].n_unique() == 2 < len(mapped_table(prefix, kind="loci").filter(pl.col("p_value") < 5e-8))
    assert "no locus to fine-map" in run("finemap", *flags, "--significance", 1e-200, "--out", prefix)
    assert mapped_table(prefix).is_empty()


def test_times_and_dense_relatives(flags, out, monkeypatch):
    traits = [*flags[:2], "--pheno", flags[1].with_name("traits"), "--pheno-name"]
    run("fit", *traits, "age", "--eventColList", "event", "--out", out)
    run("finemap", *flags[:3], f"{out}.fit", "--range", *RANGES, "--out", out)
    assert causal_by_set(mapped_table(out, "age")) == [1, 1, 1]
    use_the_kinship(monkeypatch, 50)
    run("fit", *traits, "height", "--outcome-model", "ridge", "--out", out)
    run("finemap", *flags[:3], f"{out}.fit", "--range", *RANGES, "--out", out)
    assert causal_by_set(mapped_table(out)) == [1, 1, 1]


def test_a_huge_effect_makes_no_false_signal(loci, flags, out):
    trait = loci.table(f"{out}.y", height=loci.trait + 4 * loci.copies[130])
    run("fit", *flags[:2], "--pheno", trait, "--out", out)
    run("finemap", *flags[:3], f"{out}.fit", "--range", "1:1-10000000", "--out", out)
    table = mapped_table(out)
    assert (table["beta"] / table["standard_error"]).max() > 50 and causal_by_set(table) == [1, 1, 1]


def test_python_takes_dosages_and_conditions(loci, flags, ranged):
    dosages = np.where(loci.copies < 0, np.nan, 0.9 * loci.copies + 0.1)[:200].T
    variants = {"chromosome": ["1"] * 200, "position": 50_000 * np.arange(1, 201), "id": [f"rs{j}" for j in range(200)]}
    asked = {"samples": loci.ids, "variants": pl.DataFrame(variants), "range": RANGES, "pheno_name": "height"}
    results = calgwas.finemap(dosages, flags[3], **asked)
    assert_allclose(results.table["pip"], mapped_table(ranged)["pip"], atol=0.03)
    assert results.signals["trait"].to_list() == ["height"] * 3
    given = calgwas.finemap(dosages, flags[3], condition="rs20", signals=3, **asked)
    assert given.signals["rsid"].to_list() == ["rs27", "rs130"] and "lbf_4" not in given.table.columns


def test_parts_merge(flags, ranged, out):
    for part in ("1/3", "3/3"):
        run("finemap", *flags, *ASKED, "--part", part, "--out", out)
    run(*shlex.split(refusal("merge", "--out", out).splitlines()[-1])[1:])
    run("merge", "--out", out)
    assert contents(out) == contents(ranged)


def test_an_interrupted_run_resumes(flags, out, monkeypatch):
    ranges = [f"1:{million}000001-{million + 1}000000" for million in range(1, 10)]
    asked = [*flags, "--range", *ranges, "--write-covariance", "--threads", 1, "--out"]

    def stopping(mapper, regions, *rest, task=command.finemap_task):
        if regions[0].name == ranges[-1]:
            raise CalgwasError("stopped")
        return task(mapper, regions, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(command, "finemap_task", stopping)
        refusal("finemap", *asked, out)
    assert "Resuming" in run("finemap", *asked, out)
    run("finemap", *asked, whole := out.with_name("whole"))
    assert contents(out) == contents(whole)


def test_a_cluster_gives_the_same_files(flags, ranged, out):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as own:
        run("finemap", *flags, *ASKED, "--scheduler", own.scheduler_address, "--out", out)
    assert contents(out) == contents(ranged)


def test_genotypes_that_are_not_held_are_read_again(flags, ranged, out, monkeypatch):
    monkeypatch.setattr(command, "HELD_SHARE", 0)
    run("finemap", *flags, *ASKED, "--threads", 1, "--out", out)
    assert contents(out) == contents(ranged)
    needed = json.loads(Path(f"{out}.finemap.json").read_text())["memory_needed_mib"]
    larger = ["--range", "1:1-99000000", "--write-covariance", "--threads", 1]
    assert "fine-mapping needs" in refusal("finemap", *flags, *larger, "--memory", needed, "--out", out)


def test_too_few_signals_are_warned_of(flags, out):
    assert "raise that number" in run("finemap", *flags, "--range", RANGES[0], "--signals", 1, "--out", out)


def test_a_locus_that_does_not_converge_says_so(flags, out, monkeypatch):
    monkeypatch.setattr(task, "map_signals", partial(task.map_signals, most_sweeps=6))
    assert "did not converge" in run("finemap", *flags, "--range", *RANGES, "--out", out)
    table = mapped_table(out)
    assert [set(table.filter(locus=name)["status"]) for name in RANGES[::2]] == [{"not_converged"}, {"ok"}]


def test_x_is_mapped(loci, flags, out):
    copies = np.where(loci.sex == 1, loci.copies & 2, loci.copies)
    trait = loci.effects @ copies.clip(0) + np.random.default_rng(5).standard_normal(len(loci.ids)) + loci.sex
    names = ["X"] * 400 + loci.chromosomes[400:]
    data = replace(loci, copies=np.r_[copies[:400], loci.copies[400:]], chromosomes=names, trait=trait).write(out)
    run("assoc", "--bfile", data, "--no-report", "--out", out)
    run("finemap", "--bfile", data, "--fit", f"{out}.fit", "--out", out)
    assert causal_by_set(mapped_table(out, "PHENO1")) == [1] * len(CAUSAL)


def test_bad_requests_are_refused(flags, out):
    assert "name loci with --range" in refusal("finemap", *flags, "--out", out)
    assert "Give one of them" in refusal("finemap", *flags, *ASKED, "--significance", 1e-6, "--out", out)
    assert "Scan with --clump-p1" in refusal("finemap", *flags, "--significance", 0.01, "--out", copy_scan(flags, out))
    with pytest.raises(CalgwasError, match="give `out` a prefix"):
        calgwas.finemap(flags[1], flags[3], range=RANGES, write_covariance=True)

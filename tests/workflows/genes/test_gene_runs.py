"""The inputs and outputs of `calgwas genes`, and its runs in parts."""

import json
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import calgwas
from calgwas.errors import CalgwasError
from calgwas.workflows.genes import command
from tests.support import refusal, run
from tests.workflows.genes.exome import N_SAMPLES, P_VALUES, PER_GENE, gene_table

BINS = ["--aaf-bins", "0.005,all"]


def text_of(out):
    return [Path(f"{out}.{trait}.genes.tsv").read_text() for trait in ("height", "ill")]


def with_file(exome, tmp_path, name, change):
    """The flags, with one of the three files changed."""
    (tmp_path / name).write_text(change((exome.folder / name).read_text()))
    return [tmp_path / name if word == exome.folder / name else word for word in exome.flags]


def test_parts_merge_beside_those_of_a_scan(exome, whole, out):
    run("scan", *exome.flags[:4], "--part", "1/1", "--out", out)
    for part in ("1/3", "3/3"):
        run("genes", *exome.flags, *BINS, "--part", part, "--out", out)
    run(*shlex.split(refusal("merge", "--out", out).splitlines()[-1])[1:])
    run("merge", "--out", out)
    assert text_of(out) == text_of(whole) and Path(f"{out}.height.tsv").exists()
    run("merge", "--out", f"{out}.genes", "--parquet")
    assert pl.read_parquet(f"{out}.ill.genes.parquet").equals(gene_table(whole, "ill"))
    run("genes", *exome.flags, "--part", "2/3", "--out", out)
    assert "another set of genes, masks and bins" in refusal("merge", "--out", out)


def test_an_interrupted_run_resumes(exome, whole, out, monkeypatch):
    def stopping(tester, context, genes, *rest, task=command.genes_task):
        if genes[0].chromosome == "X":
            raise CalgwasError("stopped")
        return task(tester, context, genes, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(command, "genes_task", stopping)
        refusal("genes", *exome.flags, *BINS, "--threads", 1, "--out", out)
    assert "Resuming" in run("genes", *exome.flags, *BINS, "--threads", 2, "--out", out)
    assert text_of(out) == text_of(whole)


def test_a_cluster_gives_the_same_tables(exome, whole, out):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        run("genes", *exome.flags, *BINS, "--scheduler", cluster.scheduler_address, "--out", out)
    assert text_of(out) == text_of(whole)


def test_python_takes_filesets_that_cut_a_gene_in_two(exome, whole, tmp_path):
    halves = [exome.cohort.write(tmp_path / name, rows) for name, rows in (("a", slice(20)), ("b", slice(20, None)))]
    files = {name.replace("-", "_"): exome.folder / name for name in ("anno-file", "set-list", "mask-def")}
    results = calgwas.genes(halves, exome.folder / "array.fit", aaf_bins=[0.005, 1], **files)
    assert results.tables["ill"].equals(gene_table(whole, "ill")) and results.table.columns[-1] == "trait"


def test_regions_of_one_name_are_one_gene_and_filters_apply(exome, tmp_path, out):
    bases = 50_000 * (1 + np.arange(3 * PER_GENE))
    lines = [
        f"chr1\t{bases[0] - 1}\t{bases[3]}\tA b",
        f"1\t{bases[2]}\t{bases[9]}\tA b",
        f"1\t{bases[20]}\t{bases[30]}\t.",
    ]
    (tmp_path / "bed").write_text("track name=x\n" + "\n".join([*lines, "7\t1\t9\tfar"]))
    (tmp_path / "drop").write_text("rs1")
    flags = ["--regions", tmp_path / "bed", "--aaf-bins", 1, "--exclude", tmp_path / "drop", "--mac", 5]
    run("genes", *exome.flags[:4], *flags, "--out", out)
    calls = np.ma.masked_less(exome.cohort.copies, 0)
    passing = (np.minimum(calls.sum(axis=1), (2 - calls).sum(axis=1)) >= 5) & (np.arange(len(calls)) != 1)
    assert gene_table(out).filter(aaf_bin=1).select("gene", "base_pair_location", "n_variants").rows() == [
        ("A b", bases[0], passing[:10].sum()),
        (f"1:{bases[20] + 1}-{bases[30]}", bases[20] + 1, passing[21:31].sum()),
    ]


def test_domains_have_masks_of_their_own(exome, whole, tmp_path, out):
    def with_domains(text):
        return "".join(
            f"{id};{gene};D{int(id[2:]) % 2};{kind}\r\n" for id, gene, kind in map(str.split, text.splitlines())
        )

    run("genes", *with_file(exome, tmp_path, "anno-file", with_domains), *BINS, "--chr", 1, "--out", out)
    found, expected = gene_table(out).filter(aaf_bin=1), gene_table(whole).filter(aaf_bin=1, chromosome="1", mask="M1")
    assert found.filter(mask="M1").select(P_VALUES).equals(expected.select(P_VALUES))
    halves = found.filter(pl.col("mask").is_in(["D0.M1", "D1.M1"])).group_by("gene", maintain_order=True)
    assert halves.agg(pl.sum("n_variants"))["n_variants"].equals(expected["n_variants"])


def test_absent_variants_are_counted_even_in_a_very_long_list(exome, whole, tmp_path, out):
    def longer(text):
        return text.replace(" ", "\t").replace("rs0,", "rs0," + "".join(f"{'x' * 500}{j}," for j in range(300)))

    printed = run("genes", *with_file(exome, tmp_path, "set-list", longer), *BINS, "--out", out)
    assert "lacks 300 of the 972 variants" in printed and text_of(out) == text_of(whole)


@pytest.mark.parametrize(
    ("name", "change", "said"),
    [
        ("set-list", lambda text: text.replace("rs", "1:"), "IDs such as '1:0', and the genotypes such as 'rs0'"),
        ("set-list", lambda text: text + text, "line 49: 'G0' is on line 1 too"),
        ("set-list", lambda text: "G0 rs1,rs2,rs3\n", "line 1: a line of --set-list has"),
        ("anno-file", lambda text: text + "rs1\tG0\n", "there are 2 columns"),
        ("anno-file", lambda text: text.replace("\n", "\t0.5\n"), "has weights"),
        ("anno-file", lambda text: text.replace("G", "ENSG"), "Its first line is of 'rs0' and 'ENSG0'"),
        ("mask-def", lambda text: "M1 stop\n", "lacks: 'stop'"),
        ("mask-def", lambda text: "", "is empty"),
    ],
)
def test_bad_files_are_refused(exome, tmp_path, out, name, change, said):
    assert said in refusal("genes", *with_file(exome, tmp_path, name, change), "--out", out)


def test_bad_requests_are_refused(exome, bfile, tmp_path, out):
    assert "or --regions alone" in refusal("genes", *exome.flags[:-2], "--out", out)
    assert "Give frequencies" in refusal("genes", *exome.flags, "--aaf-bins", "1%", "--out", out)
    shutil.copy(exome.folder / "mask-def", taken := tmp_path / "run.ill.genes.tsv")
    refusal("genes", *exome.flags[:-1], taken, "--out", out)
    assert taken.read_text().startswith("M1")
    run("fit", "--bfile", bfile, "--baseline", "pca", "--out", out)
    assert "--baseline pca, which has no gene tests" in refusal(
        "genes", "--bfile", bfile, "--fit", f"{out}.fit", *exome.masks, "--out", out
    )


def test_a_fit_of_the_first_release_has_gene_tests(tmp_path, out):
    stored = Path(__file__).parents[2] / "io/stored/1"
    expected = pl.read_csv(stored / "calls-default.ill.tsv", separator="\t", null_values="NA").drop_nulls("p_value")
    name, position, p = expected.select("chromosome", "base_pair_location", "p_value").row(0)
    (tmp_path / "bed").write_text(f"{name} {position - 1} {position} one\n{name} 0 999999999 whole\n")
    run(
        "genes",
        "--zarr",
        stored / "calls.zarr",
        "--fit",
        stored / "default.fit",
        "--regions",
        tmp_path / "bed",
        "--aaf-bins",
        1,
        "--out",
        out,
    )
    found = gene_table(out, "ill").filter(aaf_bin=1)
    assert found["p_skato"].is_between(0, 1).all() and found.filter(gene="one")["p_skato"][0] == pytest.approx(
        p, rel=0.05
    )


def test_times_to_events_have_gene_tests(exome, tmp_path, out):
    wait = np.random.default_rng(1).exponential(np.exp(-exome.cohort.trait + exome.cohort.trait.mean()))
    times = exome.cohort.table(tmp_path / "times", age=np.minimum(wait, 1), event=(wait < 1) + 0)
    run(
        "fit",
        "--bfile",
        exome.folder / "array",
        "--pheno",
        times,
        "--pheno-name",
        "age",
        "--eventColList",
        "event",
        "--out",
        out,
    )
    run("genes", *exome.flags[:2], "--fit", f"{out}.fit", *exome.masks, *BINS, "--out", out)
    p = gene_table(out, "age").filter(mask="M2", aaf_bin=1)["p_skato"].to_numpy()
    nulls = np.delete(p, slice(0, None, 3))
    assert np.median(p[::3]) < 0.02 and nulls.min() > 1e-3 and 0.35 < nulls.mean() < 0.65


def test_a_large_gene_is_tested_in_its_memory_or_refused(exome, tmp_path, out):
    copies = (np.random.default_rng(0).random((1500, N_SAMPLES)) < 0.01).astype(np.int8)
    replace(exome.cohort, copies=copies, chromosomes=["1"] * len(copies)).write(tmp_path / "large")
    (tmp_path / "bed").write_text("1 0 999999999 large\n")
    flags = ["--bfile", tmp_path / "large", *exome.flags[2:4], "--regions", tmp_path / "bed", "--threads", 1]
    run("genes", *flags, "--out", out)
    assert gene_table(out).filter(aaf_bin=0.01).select(pl.min_horizontal(P_VALUES[1:])).item() > 0.001
    needed = json.loads(Path(f"{out}.genes.json").read_text())["memory_needed_mib"]
    assert "the gene 'large' needs" in refusal("genes", *flags, "--memory", needed + 20, "--out", out)


def test_the_report_shows_genes_alone_or_beside_a_scan(exome, tmp_path, out):
    (tmp_path / "bed").write_text("1 0 700000 <b>gene\n")
    run("genes", *exome.flags[:4], "--regions", tmp_path / "bed", "--out", out)
    for has_scan in (False, True):
        run("report", "--out", out)
        page = Path(f"{out}.html").read_text()
        assert "<td>&lt;b&gt;gene</td>" in page and "height: 1 gene tested" in page
        assert ('id="overview"' in page) == has_scan
        run("scan", *exome.flags[:4], "--out", out)

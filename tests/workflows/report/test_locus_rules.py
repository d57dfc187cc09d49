"""The flags that say what a locus is, and the names by which its chromosome and genes are known."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support import read_table, refusal, run, tool
from tests.workflows.report.test_loci import TRAIT, scan
from tests.workflows.report.test_page import words


def leads(out):
    return set(read_table(out, f"{TRAIT}.loci")["rsid"])


@pytest.mark.parametrize(
    ("p", "kb", "r2"), [(1e-3, 1000, 0.1), (1e-5, 100, 0.1), (1e-5, 1000, 0.9), (1e-14, 1000, 0.1)]
)
def test_the_leads_are_plinks(reported, out, p, kb, r2):
    flags = ["--clump-p1", p, "--clump-kb", kb, "--clump-r2", r2]
    scan(reported, out, *flags)
    table = [f"{out}.{TRAIT}.tsv", "--clump-snp-field", "rsid", "--clump-field", "p_value"]
    tool("plink1.9", "--bfile", reported.with_name("data"), "--clump", *table, *flags, "--out", out)
    theirs = {line.split()[2] for line in out.with_suffix(".clumped").read_text().splitlines()[1:] if line}
    assert leads(out) == theirs != leads(reported)


def test_merge_keeps_the_parts_rules_and_may_tighten_them(reported, out):
    scan(reported, out, "--clump-p1", 1e-3)
    loose = leads(out)
    for part in ("1/2", "2/2"):
        scan(reported, out, "--clump-p1", 1e-3, "--part", part)
    run("merge", "--out", out)
    assert leads(out) == loose
    run("merge", "--out", out, "--clump-p1", 1e-5)
    assert leads(out) == leads(reported)
    assert "scan them with --clump-p1 0.01" in refusal("merge", "--out", out, "--significance", 0.01)


def test_significance_sets_the_reports_counts(reported, out):
    scan(reported, out, "--significance", 1e-3)
    loci = read_table(out, f"{TRAIT}.loci")
    for flags, bound, shown in (([], 1e-3, "0.001"), (["--significance", 2.5e-14], 2.5e-14, "2.5 × 10⁻¹⁴")):
        run("report", "--out", out, *flags)
        count = re.search(r"(\d+) \S+ \S+ ill ", words(out))[1]
        assert int(count) == (loci["p_value"] < bound).sum() and f"The dashed line is p = {shown}." in words(out)
    assert "found only up to" in run("report", "--out", out, "--significance", 0.01)


def test_a_chromosome_that_two_filesets_name_differently_is_one(reported, linked, tmp_path, out):
    first = linked.write(tmp_path / "a", slice(1))
    second = replace(linked, chromosomes=[f"chr{name}" for name in linked.chromosomes]).write(
        tmp_path / "b", slice(1, None)
    )
    run("scan", "--bfile", first, second, "--fit", f"{reported}.fit", "--out", out)
    assert read_table(out, f"{TRAIT}.loci")["locus_variants"].sort().to_list() == [1, 1, 1, 3]


@pytest.mark.parametrize("name", ["1", "NC_037328.1"])
def test_a_gene_is_found_by_its_chromosomes_accession_and_number(reported, linked, tmp_path, out, name):
    data = replace(linked, chromosomes=[name] * 200).write(tmp_path / "data", slice(200))
    run("scan", "--bfile", data, "--fit", f"{reported}.fit", "--out", out)
    lines = "NC_037328.1|.|region|1|9|.|+|.|chromosome=1;genome=chromosome\nNC_037328.1|.|gene|5|900|.|+|.|Name=NEAR\n"
    (genes := tmp_path / "genes").write_text(lines.replace("|", "\t"))
    run("report", "--out", out, "--genes", genes)
    assert "<em>NEAR</em>" in Path(f"{out}.html").read_text()

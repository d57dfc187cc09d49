"""A scan holds neither its list of variants nor its chunks' summaries, and gives what it would if it did."""

import sys
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from calgwas.errors import CalgwasError
from calgwas.io.genotypes import multiallelic, store, variant_list
from calgwas.io.genotypes.bgen import sites as bgen_sites
from calgwas.io.genotypes.plink.files import open_plink
from calgwas.workflows.bench.programs import Program, run_once, words
from calgwas.workflows.inputs.chosen import Chosen
from calgwas.workflows.runtime.record import to_json
from calgwas.workflows.summary import fold
from calgwas.workflows.summary.stored import load_summary
from tests.io.genotypes.reading import opened
from tests.io.genotypes.test_bgen import write as write_bgen
from tests.support import assoc, make_cohort, read_table, run, tool


@pytest.fixture
def shrink(monkeypatch):
    """Makes 800 variants a long list."""

    def apply():
        monkeypatch.setattr(variant_list, "MOST_HELD", 100)
        monkeypatch.setattr(variant_list, "TEXT_BYTES", 1500)
        monkeypatch.setattr(store, "VARIANTS_AT_ONCE", 70)
        for module in (multiallelic, bgen_sites):
            monkeypatch.setattr(module, "SITES_AT_ONCE", 64)

    return apply


@pytest.mark.parametrize(
    ("flag", "suffix", "export"),
    [
        ("--bfile", "", "--make-bed"),
        ("--pfile", "", "--make-pgen"),
        ("--pfile", "", "--make-pgen vzs"),
        ("--bgen", ".bgen", "--export bgen-1.2"),
        ("--vcf", ".vcf", "--export vcf id-paste=iid"),
        ("--zarr", "", None),
    ],
)
def test_filters_and_parts_span_the_batches(bfile, fit, expected, shrink, tmp_path, out, flag, suffix, export):
    if export:
        tool("plink2", "--bfile", bfile, *export.split(), "--out", tmp_path / "a")
    else:
        run("convert", "--bfile", bfile, "--out", tmp_path / "a", "--chunk-size", 90)
    (tmp_path / "ids").write_text("\n".join(f"rs{row}" for row in range(0, 900, 7)))
    filters = ["--not-chr", 2, "--exclude", tmp_path / "ids", "--snps", "rs3-rs500,rs450-rs700,rs799"]
    filters += [
        "--range",
        "1:1-9000000",
        "--range",
        "2:1-99000000",
        "--range",
        "3:1-99000000",
        "--range",
        "4:1-99000000",
    ]
    rows = [row for row in [*range(3, 180), *range(400, 701), 799] if row % 7]
    shrink()
    for part in ("1/3", "2/3", "3/3"):
        run("scan", flag, tmp_path / f"a{suffix}", "--fit", fit, *filters, "--out", out, "--part", part)
    run("merge", "--out", out, "--no-report")
    found, exact = read_table(out), ["chromosome", "rsid", "base_pair_location", "effect_allele", "n"]
    assert found.select(exact).equals(expected[rows].select(exact))
    assert np.allclose(found["beta"], expected["beta"][rows], atol=1e-4)


@pytest.mark.parametrize("mapped", [True, False])
def test_segments_of_one_chromosome_span_the_batches(cohort, shrink, tmp_path, out, mapped):
    prefix = replace(cohort, chromosomes=["1"] * 800).write(tmp_path / "a")
    if not mapped:
        (tmp_path / "a.bim").write_text("".join(f"1 rs{row} 0 0 A G # unmapped\n" for row in range(800)))
    whole = assoc(prefix, tmp_path / "whole")
    shrink()
    run("scan", "--bfile", prefix, "--fit", tmp_path / "whole.fit", "--out", out, "--no-report")
    assert read_table(out).equals(whole)


def test_split_sites_and_an_index_span_the_batches(shrink, tmp_path):
    write_bgen(path := tmp_path / "a.bgen", 140)
    whole = opened("bgen", path)
    shrink()
    batched = opened("bgen", path)
    assert batched.variants.equals(whole.variants)
    assert np.array_equal(batched.calls.splits.extra, whole.calls.splits.extra)
    assert np.array_equal(batched.calls.groups.checksums, whole.calls.groups.checksums)


def test_a_late_fault_has_its_line_and_a_changed_list_is_refused(cohort, shrink, tmp_path):
    shrink()
    fileset = open_plink(prefix := str(cohort.write(tmp_path / "a")), variant_list.Shelf(tmp_path / "scratch"))
    (tmp_path / "a.bim").write_text((tmp_path / "a.bim").read_text().replace("\t35000000\t", "\t3500000x\t"))
    with pytest.raises(CalgwasError, match="a.bim changed while it was being read"):
        fileset.listed.table()
    with pytest.raises(CalgwasError, match="a.bim, line 700: the position is '3500000x'"):
        open_plink(prefix, variant_list.Shelf(tmp_path / "scratch"))


def test_bits_give_the_indices_that_flags_do():
    rng, edges = np.random.default_rng(0), np.array([0, 13, 14, 40, 99])
    flags = (rng.random(99) < 0.5) & (np.arange(99) != 13)
    chosen, indices = Chosen(edges, [np.packbits(some) for some in np.split(flags, edges[1:-1])]), np.flatnonzero(flags)
    assert [chosen.index_of(rank) for rank in range(len(chosen) + 1)] == [*indices, 99]
    for start, stop in np.sort(rng.integers(100, size=(300, 2))):
        assert np.array_equal(chosen.between(start, stop), indices[(indices >= start) & (indices < stop)])


@pytest.mark.parametrize("most_bytes", [20_000, fold.MOST_BYTES])
def test_folded_summaries_say_what_the_chunks_do(bfile, fit, tmp_path, monkeypatch, most_bytes):
    run("convert", "--bfile", bfile, "--out", tmp_path / "a", "--chunk-size", 30)

    def summary(name):
        flags = ["--not-chr", 3, "--maf", 0.3, "--no-report"]
        run("scan", "--zarr", tmp_path / "a", "--fit", fit, "--out", tmp_path / name, *flags)
        found = load_summary(tmp_path / f"{name}.summary")
        record, loci = found.record, [path.read_text() for path in tmp_path.glob(f"{name}.*.loci.tsv")]
        trait = record.traits["PHENO1"]
        assert len(found.loci[0]) >= 3 and loci
        counts = to_json([record.variants, record.calls, trait.status, trait.genomic_inflation, trait.top_hits])
        return counts, found.chromosomes, to_json(found.loci), loci, found.points[0].tolist(), found.links[0].tolist()

    monkeypatch.setattr(fold, "CHUNKS_AT_ONCE", 3)
    monkeypatch.setattr(fold, "MOST_BYTES", most_bytes)
    folded = summary("folded")
    monkeypatch.setattr(fold, "CHUNKS_AT_ONCE", 1000)
    monkeypatch.setattr(fold.Folder, "entries", lambda self: self._done + self._open)
    assert folded == summary("apart")


def test_peak_memory_is_flat_in_the_variants(tmp_path):
    """Two million more variants once took 200 MiB."""
    assoc(make_cohort(100).write(tmp_path / "a"), tmp_path / "a")
    calls, peaks = (tmp_path / "a.bed").read_bytes(), []
    for count in (400_000, 2_400_000):
        (tmp_path / "a.bed").write_bytes(calls[:3] + calls[3:] * (count // 800))
        row = pl.int_range(count)
        bim = pl.select(1 + row * 4 // count, id=pl.format("rs{}", row), cm=0, at=row, a=pl.lit("A"), b=pl.lit("G"))
        bim.write_csv(tmp_path / "a.bim", separator="\t", include_header=False)
        flags = ["--fit", tmp_path / "a.fit", "--out", tmp_path / "run", "--part", f"2/{count // 100_000}", "--threads"]
        command = words(sys.executable, "-m", "calgwas", "scan", "--bfile", tmp_path / "a", *flags, 1)
        peaks.append(run_once(Program("calgwas", count, {"scan": command})).peak_mib)
    assert peaks[1] < peaks[0] + 30

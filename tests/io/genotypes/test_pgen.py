"""PLINK's filesets, against the numbers that were written."""

import subprocess
import sys

import numpy as np
import pgenlib
import pytest
from numpy.testing import assert_allclose

from calgwas.errors import CalgwasError
from tests.io.genotypes.reading import assert_copies, copies_in_pieces, copies_of, opened, write_records
from tests.support import tool


def random_calls(rng, n_variants, n_samples):
    """Rare and common alleles, either way round, mostly missing ones, and near copies of the variant before."""
    calls = rng.binomial(2, 10 ** rng.uniform(-3, -0.3, (n_variants, 1)), (n_variants, n_samples)).astype(float)
    calls = np.where(rng.random((n_variants, 1)) < 0.3, 2 - calls, calls)
    calls[rng.random(calls.shape) < rng.choice([0, 0, 0.01, 0.99], (n_variants, 1))] = np.nan
    for variant in np.flatnonzero(rng.random(n_variants) < 0.4):
        before = calls[variant - 1] if variant % 2 else 2 - calls[variant - 1]
        calls[variant] = np.where(rng.random(n_samples) < 0.02, calls[variant], before)
    return calls


def write_pgen(tmp_path, n_variants, n_samples, soft):
    rng = np.random.default_rng(0)
    copies = random_calls(rng, n_variants, n_samples)
    blurred = rng.random(copies.shape) < soft * rng.choice([0, 0.005, 0.1, 0.5, 1], (n_variants, 1))
    copies = np.where(blurred, np.abs(np.nan_to_num(copies) - rng.random(copies.shape) ** 8), copies)
    with pgenlib.PgenWriter(bytes(tmp_path / "a.pgen"), n_samples, n_variants, False, dosage_present=soft) as writer:
        for row in np.nan_to_num(copies, nan=-9):
            writer.append_dosages(row) if soft else writer.append_biallelic(row.astype(np.int8))
    (tmp_path / "a.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "1\t1\t.\tG\tA\n" * n_variants)
    (tmp_path / "a.psam").write_text("#IID\n" + "".join(f"s{index}\n" for index in range(n_samples)))
    return copies


@pytest.mark.parametrize("n_samples", [3, 255, 256, 1030, 65_536, 66_001])
@pytest.mark.parametrize("soft", [False, True])
def test_every_kind_of_record_is_read(tmp_path, n_samples, soft):
    copies = write_pgen(tmp_path, 200 if n_samples < 2000 else 24, n_samples, soft)
    assert (fileset := opened("pfile", tmp_path / "a")).calls.dtype == ("uint16" if soft else "uint8")
    assert_copies(fileset, copies)


@pytest.mark.parametrize("soft", [False, True])
def test_a_read_may_span_two_blocks_of_the_header(tmp_path, soft):
    copies = write_pgen(tmp_path, 65_600, 9, soft)
    assert_allclose(copies_of(opened("pfile", tmp_path / "a"), 65_500), copies[65_500:], atol=1e-4)


def test_a_bed_may_stand_for_a_pgen(cohort, bfile, tmp_path):
    for theirs, ours in {".bed": ".pgen", ".bim": ".pvar", ".fam": ".psam"}.items():
        (tmp_path / f"a{ours}").symlink_to(bfile.with_suffix(theirs))
    assert_copies(opened("pfile", tmp_path / "a"), np.where(cohort.copies < 0, np.nan, cohort.copies))


@pytest.mark.parametrize("read", [copies_of, lambda fileset: copies_in_pieces(fileset, np.arange(40))])
def test_harmed_records_give_an_error_or_dosages_in_range(tmp_path, read):
    write_pgen(tmp_path, 40, 300, True)
    rng, whole, refused = np.random.default_rng(0), np.fromfile(tmp_path / "a.pgen", np.uint8), 0
    fileset = opened("pfile", tmp_path / "a")
    for _ in range(200):
        harmed = whole.copy()
        harmed[rng.integers(200, len(whole), 3)] = rng.integers(256, size=3)
        harmed.tofile(tmp_path / "a.pgen")
        try:
            assert np.nanmax(read(fileset)) <= 2
        except CalgwasError as error:
            refused += "a.pgen is damaged" in str(error)
    assert refused > 50


@pytest.mark.parametrize("field", ["GT", "DS", "HDS"])
def test_phased_records_give_what_their_vcf_does(tmp_path, field):
    rng, records = np.random.default_rng(0), []
    for site in range(120):
        count = 2 + (site % 6 == 5 and field == "GT")  # PLINK has no dosages for more alleles
        alleles = (rng.random((301, 2)) < 10 ** rng.uniform(-2.5, 0)) * rng.integers(1, count, (301, 2))
        marks = np.where(rng.random(301) < rng.choice([0, 0.5, 1]), "|", "/")
        cells = [f"{first}{mark}{second}" for (first, second), mark in zip(alleles, marks, strict=True)]
        if count == 2:
            soft = np.abs(alleles - 0.04 * (rng.random((301, 1)) < rng.choice([0, 0.03, 0.4, 1])))
            cells = [f"{cell}:{a + b:.2f}:{a:.2f},{b:.2f}" for cell, (a, b) in zip(cells, soft, strict=True)]
        records.append(("1", 1 + site, "A,T"[: 2 * count - 3], "GT:DS:HDS" if count == 2 else "GT", cells))
    vcf = write_records(tmp_path / "a.vcf", records)
    tool("plink2", "--vcf", vcf, *[f"dosage={field}"] * (field != "GT"), "--make-pgen", "--out", tmp_path / "a")
    expected, found = opened("vcf", vcf, dosage_field=field), opened("pfile", tmp_path / "a")
    assert found.variants.equals(expected.variants) and found.calls.dtype == expected.calls.dtype
    assert_copies(found, copies_of(expected), 2e-4)


@pytest.mark.parametrize(
    "edit", [lambda text: text.replace("\t", "  "), lambda text: text.replace("\n", "\r\n") + "\r\n"]
)
def test_an_edited_pvar_gives_the_same_variants(bfile, tmp_path, edit):
    tool("plink2", "--bfile", bfile, "--make-pgen", "--out", tmp_path / "a")
    pvar = tmp_path / "a.pvar"
    pvar.write_text(edit(pvar.read_text()), newline="")
    assert opened("pfile", tmp_path / "a").variants.equals(opened("bfile", bfile).variants)
    pvar.write_text(pvar.read_text().replace("100000", "far", 1))
    with pytest.raises(CalgwasError, match="a.pvar, line 3"):
        opened("pfile", tmp_path / "a")


@pytest.mark.parametrize("text", ["#IID\na\nNA\n", "#FID\tIID\tPAT\tSEX\tbmi\nf\t007\t0\t1\tNA\nf\tb\t007\tNA\t2.50\n"])
def test_a_tidy_psam_gives_what_an_edited_one_does(tmp_path, text):
    write_pgen(tmp_path, 2, 2, False)
    found = []
    for ending in ("\n", "\r\n"):
        (tmp_path / "a.psam").write_text(text, newline=ending)
        fileset = opened("pfile", tmp_path / "a")
        found.append((fileset.samples.to_dict(as_series=False), fileset.traits.to_dict(as_series=False)))
    assert found[0] == found[1]


def test_only_a_store_needs_zarr():
    readers = ", ".join(f"calgwas.io.genotypes.{name}" for name in ("plink", "pgen", "bgen", "vcf"))
    script = f"import sys, calgwas.workflows.scan.command, {readers}; print('zarr' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"

"""A file is read as it says that it is, before any guess."""

import json
import struct
from dataclasses import replace

import numpy as np
import pytest

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.pgen.psam import read_psam
from calgwas.io.genotypes.pgen.pvar import read_pvar
from calgwas.io.genotypes.plink.files import read_fam
from calgwas.io.genotypes.variant_list import IN_MEMORY
from tests.io.genotypes.reading import assert_copies, opened, write_records
from tests.support import assert_same_table, assoc, read_table, refusal, run, tool


def test_joined_vcfs_are_read_only_if_their_samples_agree(tmp_path):
    text = write_records(path := tmp_path / "a.vcf", [("1", 5, "A", "GT", ["0/0", "0/1", "1/1"])]).read_text()
    path.write_text(text + text)
    assert_copies(opened("vcf", path), np.array([[0, 1, 2]] * 2))
    path.write_text(text + text.replace("s0\ts1", "s1\ts0"))
    with pytest.raises(CalgwasError, match="second #CHROM line"):
        opened("vcf", path)


@pytest.mark.parametrize(("minor", "padding"), [(1, -128), (2, -127)])
def test_a_haploid_call_is_read_in_each_version_of_bcf(tmp_path, minor, padding):
    columns = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c d".replace(" ", "\t")
    header = f"##FORMAT=<ID=GT,Number=1,Type=String>\n##contig=<ID=1>\n{columns}\n\0".encode()
    site = struct.pack("<3i4xHHI", 0, 9, 1, 0, 2, 4 + (1 << 24)) + b"\x07\x17G\x17A\0"
    calls = b"\x11\x01\x21" + np.int8([2, 4, 4, padding, 2, padding, 4, 0]).tobytes()
    rest = struct.pack("<I", len(header)) + header + struct.pack("<II", len(site), len(calls)) + site + calls
    (path := tmp_path / "a.bcf").write_bytes(b"BCF\2" + bytes([minor]) + rest)
    assert_copies(opened("vcf", path), np.array([[1, 2, 0, np.nan]]))
    path.write_bytes(b"BCF\2\3" + rest)
    with pytest.raises(CalgwasError, match="version 2.1 or 2.2"):
        opened("vcf", path)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("#FID\tIID\n1\ta\tb\n2\tb\ta\n", [("1", "a"), ("2", "b")]),
        ("#IID SEX\n1 2 x\n2 1\n3 2 y z\n", [("", "1"), ("", "2"), ("", "3")]),
        ("#IID\na|1\nb|2\n", [("", "a|1"), ("", "b|2")]),
        ("#IID\tSEX\n1\ta\t1\n2\tb\t2\n", [("", "a"), ("", "b")]),  # R's row names, since 'a' is no sex
    ],
)
def test_a_psams_columns_count_from_the_left(tmp_path, text, ids):
    (path := tmp_path / "a.psam").write_text(text)
    assert read_psam(path)[0].select("fid", "iid").rows() == ids


def test_only_tabs_and_spaces_part_a_file_that_fits_its_format(tmp_path):
    (path := tmp_path / "a").write_text("".join(f"a|b|c|{at} a|b|c|{at} 0 0 1 -9\n" for at in range(3)))
    assert read_fam(path)[0]["iid"][2] == "a|b|c|2"
    path.write_text("1 rs1;a;b;c;d;e;f 5 A G\n1 rs2;a;b;c;d;e;f 6 A G\n")
    assert read_pvar(path, IN_MEMORY)[0].table()["id"][1] == "rs2;a;b;c;d;e;f"


@pytest.mark.parametrize(
    ("written", "flag", "suffix"),
    [("--make-pgen", "--pfile", ""), ("--export vcf", "--vcf", ".vcf"), ("--export bcf", "--vcf", ".bcf")],
)
def test_a_stated_number_of_autosomes_is_taken_and_kept(cohort, tmp_path, out, written, flag, suffix):
    data = replace(cohort, chromosomes=np.repeat([1, 2, 3, 23], 200)).write(tmp_path / "data")
    tool("plink2", "--bfile", data, "--chr-set", 23, *written.split(), "--out", tmp_path / "p")
    traits = ["--pheno", cohort.table(tmp_path / "traits", PHENO1=cohort.trait)]
    expected = assoc(data, out, "--chr-set", 23, *traits)
    assert_same_table(assoc(tmp_path / f"p{suffix}", out, *traits, source=flag), expected)
    run("convert", flag, tmp_path / f"p{suffix}", "--out", tmp_path / "store")
    assert opened("zarr", tmp_path / "store").autosomes == 23
    run("fit", "--bfile", data, "--chr", "1-3", *traits, "--out", out)
    assert "--chr-set 23" in refusal("scan", "--zarr", tmp_path / "store", "--fit", f"{out}.fit", "--out", out)


def test_a_sample_files_types_say_what_its_columns_are(cohort, bfile, tmp_path, out):
    tool("plink2", "--bfile", bfile, "--export", "bgen-1.2", "--out", tmp_path / "b")
    batch, children = np.random.default_rng(0).integers(3, size=(2, len(cohort.ids)))
    lines = [f"f{at} s{at} 0 {batch[at] + 1} {children[at]}\n" for at in range(len(batch))]
    (sample := tmp_path / "b.sample").write_text("ID_1 ID_2 missing batch children\n0 0 0 D P\n" + "".join(lines))
    run("convert", "--bgen", tmp_path / "b.bgen", "--out", tmp_path / "store")
    chosen = ["--pheno-name", "children", "--covar", sample, "--no-report", "--out", out]
    for source in (["--bfile", bfile, "--pheno", sample], ["--zarr", tmp_path / "store", "--covar-name", "batch"]):
        run("assoc", *source, *chosen)
        record = json.loads(out.with_suffix(".json").read_text())
        assert record["fit"]["covariates"] == ["batch=2", "batch=3"] and not record["warnings"]
        assert record["traits"]["children"]["n"] == len(batch) and "n_cases" not in read_table(out, "children").columns
    assert "type D" in refusal("fit", "--bgen", tmp_path / "b.bgen", "--pheno-name", "batch", "--out", out)


def test_a_parent_of_zero_is_unknown_however_it_is_written(tmp_path):
    (path := tmp_path / "a").write_text("f a 0.0 0e0 1 -9\nf b nan NA 1 -9\nf c a 0 1 -9\n")
    assert read_fam(path)[0]["founder"].to_list() == [True, True, False]

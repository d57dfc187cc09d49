"""VCF and BCF, against the numbers that were written."""

import gzip
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.vcf.text import parse_cells
from tests.io.genotypes.reading import assert_copies, copies_of, opened, write_records
from tests.support import tool

# ALT, FORMAT, cells, and the copies of each alternate allele
SITES = [
    ("A", "GT", "0/1 1|1 ./. 0/. 1 .", [[1, 2, nan, nan, 2, nan]]),
    ("A", "GT:DP:DS", "0/0:9:.25 0/1:9:. 1/1 ./.:.:1e-2 .:1:0.7 1:1:0.9", [[0.25, 1, 2, 0.01, 0.7, 1.8]]),
    ("A", "GT:DS", "0:0.2 1:1.8 0/0:0 0/0:0 0/0:0 1/1:2.004", [[0.2, 1.8, 0, 0, 0, 2]]),
    ("A", "GT:GP", "./.:0,0,0 0/1:0,0,0 0/0:.2,.2,0 1:.1,.9 0/0:. 1/1:0,.2,.8", [[nan, 1, 0.5, 1.8, 0, 1.8]]),
    ("A", "GP", "0,30,90 10,0.4576,99 90,30,0 0,0,0 40,0 .", [[0.001, 0.9, 1.999, nan, 1.9998, nan]]),
    ("A", "HDS", "0.1,0.3 1,1 0.4 . .,. 0,0", [[0.4, 2, 0.8, nan, nan, 0]]),
    ("A", "GT:DS:GP", "0/0:.1:1,0,0 0/0:.:.8,.2,0" + " 0/1:.:." * 4, [[0.1, 0.2, 1, 1, 1, 1]]),
    ("A,T", "GT:DS", "1/2:.9,.8 2/2:. 0/1:1 0/2:.,. 2:0,.9 0/0:0,0", [[0.9, 0, 1, 0, 0, 0], [0.8, 2, 0, 1, 1.8, 0]]),
    ("A,T", "GP", "0,.1,.2,.3,.4,0 .5,.2,.3" + " 0,0,0,0,0,1" * 4, [[0.9, 0.4, 0, 0, 0, 0], [0.7, 0.6, 2, 2, 2, 2]]),
    ("A", "GT:DS:HDS", "0/1:.:1.9,0" + " 0/0:0:0,0" * 5, [[1, 0, 0, 0, 0, 0]]),
    (".", "GT", "0/0 " * 6, [[0] * 6]),
    ("A" * 900, "DP", "3 " * 6, [[nan] * 6]),
]
RECORDS = [("1", 1 + index, *site[:2], site[2].split()) for index, site in enumerate(SITES)]
EXPECTED = np.concatenate([site[3] for site in SITES])


def pack(path, container):
    text, packed = path.read_bytes(), path.with_name("packed")
    if container == "plain":
        return path
    if container == "windows":
        packed.write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n") + b"\r\n")
    elif container == "gzip":
        packed.write_bytes(gzip.compress(text[:1000], 1) + gzip.compress(text[1000:], 1) + bytes(5))
    elif container == "extra field":
        head = b"\x1f\x8b\x08\x04" + bytes(6) + b"\x06\0RA\x02\0\0\0"
        packed.write_bytes(head + zlib.compress(text, 1, -15) + struct.pack("<II", zlib.crc32(text), len(text)))
    else:
        tool("bcftools", "view", "--output-type", container, "--output", packed, path)
    return packed


@pytest.mark.parametrize("container", ["plain", "windows", "z", "b", "u"])
def test_each_field_gives_its_dosages(tmp_path, container):
    fileset = opened("vcf", pack(write_records(tmp_path / "a.vcf", RECORDS), container))
    assert_copies(fileset, EXPECTED)
    assert fileset.variants.row(8) == ("1", "rs7", 8, "T", "G") and fileset.samples["iid"][-1] == "s5"


def test_fields_need_not_be_declared(tmp_path):
    assert_copies(opened("vcf", write_records(tmp_path / "a.vcf", RECORDS, {})), EXPECTED)


@pytest.mark.parametrize("kind", ["Integer", "String"])
def test_a_bcf_may_store_numbers_in_other_types(tmp_path, kind):
    path = write_records(tmp_path / "a.vcf", [("1", 1, "A", "GT:DS", ["0/0:1", "0/1:.", "./.:2"])])
    path.write_text(path.read_text().replace("Float", kind))
    assert_copies(opened("vcf", pack(path, "b")), [[1, 1, 2]])


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    """Enough for several pieces, and for gzip's checkpoints."""
    rng = np.random.default_rng(0)
    dosages = (rng.random((400, 701)) < rng.random((400, 1))) * rng.uniform(0, 2, (400, 701)).round(3)
    cells = np.char.add(np.array(["0|0:", "0|1:", "1|1:"])[dosages.round().astype(int)], dosages.astype(str))
    records = [("1", 1 + index, "A", "GT:DS", row) for index, row in enumerate(cells.tolist())]
    return write_records(tmp_path_factory.mktemp("long") / "long.vcf", records), dosages


@pytest.mark.parametrize("container", ["plain", "gzip", "extra field", "z", "b"])
def test_variants_are_read_in_any_order(long, container):
    path = pack(long[0], container)
    assert_copies(opened("vcf", path), long[1])
    calls = opened("vcf", path, dosage_field="GT")
    assert calls.calls.dtype == "uint8"
    assert_copies(calls, long[1].round())


@pytest.mark.parametrize("container", ["gzip", "z", "b"])
@pytest.mark.parametrize("harm", [lambda data: data[:-40], lambda data: data[:9000] + bytes(50) + data[9050:]])
def test_a_harmed_file_is_refused(long, container, harm):
    path = pack(long[0], container)
    path.write_bytes(harm(path.read_bytes()))
    with pytest.raises(CalgwasError, match="packed"):
        copies_of(opened("vcf", path))


def test_a_last_line_may_lack_its_break(tmp_path):
    path = write_records(tmp_path / "a.vcf", RECORDS[:1])
    path.write_text(path.read_text().rstrip())
    assert "line break" in (fileset := opened("vcf", path)).warnings[0]
    assert_copies(fileset, EXPECTED[:1])


def test_a_field_can_be_chosen(tmp_path):
    path = write_records(tmp_path / "a.vcf", [("1", 1, "A", "GT:DS:HDS:GP", ["0/0:.1:.1,.1:.7,.3,0", "0/1:.9:.:."])])
    for field, expected in {"GT": [0, 1], "DS": [0.1, 0.9], "HDS": [0.2, 0.9], "GP": [0.3, 1]}.items():
        assert_copies(opened("vcf", path, dosage_field=field), [expected])
    with pytest.raises(CalgwasError, match="has no DS. Give --dosage-field GT"):
        opened("vcf", write_records(path, RECORDS[:1]), dosage_field="DS")


@pytest.mark.parametrize(
    ("fields", "cells", "cause"),
    [
        ("GT", ["0/1/1", "0/0"], "more than two alleles"),
        ("GT", ["0/2", "0/0"], "allele 2"),
        ("GT", ["0/0", "A/G"], "sample 2 has 'A/G'"),
        ("GT", ["0/0"], "has 1 samples"),
        ("GT", ["0/0"] * 3, "has 3 samples"),
        ("DS", ["0", "2.5"], "2.5, above 2"),
        ("DS", ["0", "1.2.3"], "sample 2 has"),
        ("GP", ["-1,-3,0", "0,-1,-2"], "below 0"),
        ("GT:GP", ["0:0.01,0.99", "1:1,0"], "opposite"),
        ("GP", ["98,2,0", "0,0,100"], "neither probabilities"),
    ],
)
def test_an_odd_record_is_named_and_not_called_damaged(tmp_path, fields, cells, cause):
    path = write_records(tmp_path / "a.vcf", [("1", 5, "A", "GT", ["0/0"] * 2), ("1", 7, "A", fields, cells)])
    with pytest.raises(CalgwasError, match=f"a.vcf, at 1:7: .*{cause}") as error:
        copies_of(opened("vcf", path))
    assert "damaged" not in str(error.value)


@given(
    st.lists(
        st.tuples(st.floats(-1e6, 1e6), st.sampled_from(["g", ".3f", ".25f", "E", "+.2e"]), st.integers(1, 4)),
        min_size=1,
    )
)
def test_numbers_are_parsed_as_python_parses_them(runs):
    cells = [format(number, style) for number, style, count in runs for _ in range(count)]
    _, values = parse_cells("", "\t".join(cells).encode() + b"\n", 0, (-1, 0), len(cells), 1)
    assert_allclose(values[0], [float(cell) for cell in cells], rtol=1e-6, atol=1e-16)

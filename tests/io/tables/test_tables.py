import csv
import gzip
import io
from contextlib import suppress

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.plink.files import read_bim, read_fam
from calgwas.io.tables.samples import MOST_LINES, read_sample_list, read_sample_table, read_variant_list
from calgwas.io.tables.text import LONGEST_LINE, MOST_COLUMNS
from calgwas.io.tables.values import Column, numbers
from calgwas.workflows.fit.stored import load_fit

IDS = ["007", "7", "NA", "1e5", "Zoë", "a-b", "x.1"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


def values_of(table, name):
    return numbers(Column(table.path, name, table.values[name], table.ids["line"]), lambda warning: None)


@settings(max_examples=300)
@given(st.data())
def test_a_table_in_any_dialect_reads_back(path, data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    values = np.random.default_rng(choose(*range(20))).normal(20, 5, (len(IDS), 2)).round(2)
    values[choose(*range(len(IDS))), choose(0, 1)] = np.nan
    delimiter, ids = (
        choose("\t", ",", ";", " "),
        choose(["FID", "IID"], ["#FID", "IID"], ["#IID"], ["iid"], ["eid"], None),
    )
    missing = choose("NA", "nan", ".", "#N/A", "-9", *[""] * (delimiter != " "))
    mark = choose(".", ",") if delimiter == ";" else "."
    rows = [
        [name] * len(ids or "12") + [missing if np.isnan(value) else f"{value:.2f}".replace(".", mark) for value in row]
        for name, row in zip(IDS, values, strict=True)
    ]
    if ids:
        row_names = choose(False, True)
        rows = [[*ids, "PHENO1", "PHENO2"], *([str(index)] * row_names + row for index, row in enumerate(rows, 1))]
        rows = [["Exported traits"]] * choose(0, 1) + rows
    rows.insert(choose(0, 3, len(rows)), [])
    quoting, ending = choose(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), choose("\n", "\r\n")
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    content = text.getvalue().replace(" ", choose(" ", "   ")).encode(choose("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    path.write_bytes(choose(bytes, gzip.compress)(content))

    table = read_sample_table(path, "PHENO")
    assert table.ids["iid"].to_list() == IDS
    assert_array_equal(np.column_stack([values_of(table, "PHENO1"), values_of(table, "PHENO2")]), values)


def test_a_workbook_reads_like_text(path):
    book = openpyxl.Workbook()
    for row in [["Visit 1"], [], ["IID", "bmi", "ill"], [7, 21.5, True], ["NA", None, None], [1001, 30, False]]:
        book.active.append(row)
    book.active["A4"].number_format = "000"
    book.save(path)
    table = read_sample_table(path, "PHENO")
    assert table.ids["iid"].to_list() == ["007", "NA", "1001"]
    assert_array_equal(values_of(table, "bmi"), [21.5, np.nan, 30])


@pytest.mark.parametrize(
    "content",
    [
        b"a" * (LONGEST_LINE + 9),
        b"a\t" * (MOST_COLUMNS + 9) + b"\n",
        gzip.compress((b"1 " * 4095 + b"2\n") * 2048, 1) * 65,
        gzip.compress(b"1 2\n" * (MOST_LINES + 1), 1),
    ],
    ids=["line", "columns", "unpacked", "rows"],
)
def test_limits_are_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(CalgwasError, match="limit"):
        read_sample_table(path, "PHENO")


@pytest.mark.parametrize(
    ("header", "row", "traits"),
    [
        ("eid,21001,250.2", "{id},{x},{case}", ["21001", "250.2"]),
        ("person_id 50", "{id} {x}", ["50"]),
        ("eid ID1 ID2", "{id} {x} {x}", ["ID1", "ID2"]),
        ("IID ID1 FID", "{id} {case} {case}", ["ID1", "FID"]),
        ("animal bmi ID", "{id} {x} {case}", ["bmi", "ID"]),
        ("animal bmi ID", "{id} {x} no", ["bmi", "ID"]),
        ("bmi ID_1 ID_2", "{x} f{id} {id}", ["bmi"]),
        ("id sample subject", "{id} {x} {case}", ["sample", "subject"]),
        ("bmi IID FID", "{x} {id} f{id}", ["bmi"]),
        ("ID_1 ID_2 bmi", "f{id} {id} {x}", ["bmi"]),
        ("", "sample {id} {x}", ["PHENO1"]),
    ],
)
def test_ids_and_traits_are_told_apart(path, header, row, traits):
    rows = [row.format(id=100 + index, x=index + 0.5, case=index % 2) for index in range(30)]
    path.write_text("\n".join([header, *rows]))
    table = read_sample_table(path, "PHENO")
    assert table.ids["iid"].to_list() == [str(100 + index) for index in range(30)] and table.values.columns == traits


@pytest.mark.parametrize(
    ("levels", "codes"),
    [
        ([0, 1, -1, -3], "-3,-1"),
        ([1, 2, -818, -121], "-818,-121"),
        ([0, 1, 9], "9"),
        ([20.5, 31.2, 27, -1], "-1"),
        ([-2, -1, 0, 1, 2], None),
        ([-1.5, 0.2, 3], None),
        ([0, 1, 2, 3, 9], None),
    ],
)
def test_likely_missing_codes_are_named(levels, codes):
    warnings = []
    numbers(Column("file", "y", pl.Series(map(str, levels)), pl.Series(range(len(levels)))), warnings.append)
    assert [warning.split()[-1] for warning in warnings] == ([f"{codes}."] if codes else [])


@pytest.mark.parametrize("last", ["rs1;rs2", '"rs1;rs2"'])
def test_a_long_variant_list_is_read_whole(path, last):
    names = [f"a_variant_with_a_long_name_{index}" for index in range(200_000)]
    path.write_text("\r\n".join([*names, last]))
    assert set(read_variant_list(path)) == {*names, "rs1;rs2"}


def corrupted(data, content):
    content = bytearray(content)
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(content)))
        content[start : start + data.draw(st.sampled_from([0, 1, 5, 10**9]))] = data.draw(
            st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b"\t", b" ", b",", b"#", b"\r"])
        )
    return bytes(content)


@settings(max_examples=400)
@given(st.data())
def test_corrupted_text_gives_a_result_or_our_own_error(path, data):
    table = b"FID\tIID\ta\tb\tc\td\n1\trs1\t0\t100\t1\t2\n2\trs2\t0\t200\t2\t1\n3\trs3\t0\t300\t1\t2\n"
    path.write_bytes(corrupted(data, data.draw(st.sampled_from([table, table[16:], gzip.compress(table, mtime=0)]))))
    for read in (read_bim, read_fam, read_sample_list, read_variant_list):
        with suppress(CalgwasError):
            read(path)
    with suppress(CalgwasError):
        found = read_sample_table(path, "PHENO")
        assert all(len(values_of(found, name)) == len(found.ids) for name in found.values.columns)


@settings(max_examples=100)
@given(st.data())
def test_a_corrupted_fit_is_whole_or_refused(path, fit, data):
    path.write_bytes(corrupted(data, fit.read_bytes()))
    with suppress(CalgwasError):
        assert_array_equal(load_fit(path).fit.outcomes[0].coefficients, load_fit(fit).fit.outcomes[0].coefficients)

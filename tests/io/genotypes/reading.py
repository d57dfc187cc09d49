"""Reading a file as a run does, into plain numbers, and writing small VCFs."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.testing import assert_allclose

from calgwas.io.genotypes.fileset import ListingCalls
from calgwas.workflows.inputs.sources import open_dataset
from calgwas.workflows.options import Source
from calgwas.workflows.runtime.journal import Journal, Listener

NUMBERS = {"DS": "A", "HDS": ".", "GP": "G", "DP": "1"}


def opened(format, path, journal=None, known=None, **options):
    source = Source(format, (str(path),), **options)
    return open_dataset(source, journal or Journal(Listener()), 2, known=known).filesets[0]


def copies_of(fileset, start=0, stop=None):
    """(variants, samples), with NaN for missing. The reader goes through pickle, as on a cluster."""
    calls, stop = pickle.loads(pickle.dumps(fileset.calls)), len(fileset.variants) if stop is None else stop
    if calls.dtype == "uint16":
        calls.read(start, stop, rows := np.empty((stop - start, calls.n_samples), np.uint16))
        return np.where(rows == 65535, np.nan, rows / 16384)
    rows = np.empty((stop - start, 8 + -(-calls.n_samples // 4)), np.uint8)[:, 8:]
    calls.read(start, stop, rows)
    codes = (rows[:, :, None] >> np.arange(0, 8, 2) & 3).reshape(len(rows), -1)
    assert not codes[:, calls.n_samples :].any()
    return np.array([2, np.nan, 1, 0])[codes[:, : calls.n_samples]]


def copies_in_pieces(fileset, variants):
    """As a scan reads a file that lists its rare variants."""
    copies = np.full((len(variants), fileset.calls.n_samples), -1.0)
    for places, rows in fileset.calls.pieces(variants):
        dosages = rows.as_dosages(fileset.calls.n_samples)
        copies[places] = np.where(dosages == 65535, np.nan, dosages / 16384)
    return copies


def assert_copies(fileset, expected, tolerance=1e-4):
    """Read whole, and in pieces in any order on several threads."""
    assert_allclose(copies_of(fileset), expected, atol=tolerance, rtol=0)
    if isinstance(fileset.calls, ListingCalls):
        for variants in (np.arange(len(expected)), np.arange(len(expected))[2::3]):
            assert_allclose(copies_in_pieces(fileset, variants), expected[variants], atol=tolerance, rtol=0)
    starts = np.random.default_rng(0).permutation(np.arange(0, len(expected), 23)).tolist()
    with ThreadPoolExecutor(2) as pool:
        pieces = pool.map(lambda start: copies_of(fileset, start, min(start + 23, len(expected))), starts)
        for start, piece in zip(starts, pieces, strict=True):
            assert_allclose(piece, expected[start : start + 23], atol=tolerance, rtol=0)


def write_records(path, records, declared=NUMBERS):
    """records: chromosome, position, alternate alleles, FORMAT and each sample's text."""
    lines = ["##fileformat=VCFv4.2", *(f"##contig=<ID={name}>" for name in dict.fromkeys(row[0] for row in records))]
    lines.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="A call, with no ID=DS">')
    lines += [f'##FORMAT=<ID={name},Number={size},Type=Float,Description="">' for name, size in declared.items()]
    ids = [f"s{index}" for index in range(len(records[0][-1]))]
    lines.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]))
    lines += [
        "\t".join([chromosome, str(position), f"rs{index}", "G", alternates, ".", ".", ".", fields, *cells])
        for index, (chromosome, position, alternates, fields, cells) in enumerate(records)
    ]
    path.write_text("\n".join(lines) + "\n")
    return path

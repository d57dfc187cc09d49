"""Writing simulated dosages as .pgen, BGEN and VCF.

A dosage is a whole number of 255ths of a copy of the effect allele, which is PLINK's ALT and BGEN's first allele.
Each writer gives a function to append variants with, and its files appear when it closes.
"""

import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.io.atomic import atomic, with_suffix
from calgwas.io.bgzf import bgzf_writer
from calgwas.io.files import import_extra

STEPS = 255
NO_CALL = -9  # among hard copies, as pgenlib has it
BGEN_FLAGS = 1 | 2 << 2 | 1 << 31  # zlib, layout 2, and sample IDs
BGI_TABLES = """
CREATE TABLE Metadata (filename TEXT NOT NULL, file_size INT NOT NULL, last_write_time INT NOT NULL,
    first_1000_bytes BLOB NOT NULL, index_creation_time INT NOT NULL);
CREATE TABLE Variant (chromosome TEXT NOT NULL, position INT NOT NULL, rsid TEXT NOT NULL,
    number_of_alleles INT NOT NULL, allele1 TEXT NOT NULL, allele2 TEXT NULL, file_start_position INT NOT NULL,
    size_in_bytes INT NOT NULL, PRIMARY KEY (chromosome, position, rsid, allele1, allele2, file_start_position))
    WITHOUT ROWID;
"""


@contextmanager
def pgen_writer(
    prefix: str, samples: pl.DataFrame, variants: pl.DataFrame, hard: bool = False
) -> Iterator[Callable[[NDArray], None]]:
    """samples: fid, iid and sex. The function takes (variants, samples) dosages, or `hard` copies as bytes."""
    pgenlib = import_extra("pgenlib", "pgen", "writing a .pgen")
    pgen, pvar, psam = (with_suffix(prefix, suffix) for suffix in (".pgen", ".pvar", ".psam"))
    with atomic(psam) as new_psam, atomic(pvar) as new_pvar, atomic(pgen) as new_pgen:
        named = samples.select(pl.col("fid").alias("#FID"), IID="iid", SEX="sex")
        new_psam.write_text(named.write_csv(separator="\t"))
        new_pvar.write_text(_sites(variants).write_csv(separator="\t"))
        try:
            writer = pgenlib.PgenWriter(bytes(new_pgen), len(samples), len(variants), False, dosage_present=not hard)
            if hard:
                yield writer.append_biallelic_batch
            else:
                yield lambda dosages: writer.append_dosages_batch(dosages / np.float32(STEPS))
            writer.close()
        except RuntimeError as error:  # the library's word for a full disk
            raise OSError(str(error)) from error


def _sites(variants: pl.DataFrame) -> pl.DataFrame:
    chromosome = pl.col("chromosome").alias("#CHROM")
    return variants.select(chromosome, POS="position", ID="id", REF="other_allele", ALT="effect_allele")


def bgen_block(dosages: NDArray) -> bytes:
    """One variant's compressed probabilities, which lie on the two genotypes next to each dosage."""
    n_samples = len(dosages)
    chances = np.empty((n_samples, 2), np.uint8)
    chances[:, 0], chances[:, 1] = np.maximum(dosages - STEPS, 0), STEPS - np.abs(dosages - STEPS)
    plain = struct.pack("<IHBB", n_samples, 2, 2, 2) + b"\2" * n_samples + b"\0\x08" + chances.tobytes()
    packed = zlib.compress(plain, 1)
    return struct.pack("<II", len(packed) + 4, len(plain)) + packed


@contextmanager
def bgen_writer(prefix: str, samples: pl.DataFrame, variants: pl.DataFrame) -> Iterator[Callable[[bytes], None]]:
    """The function takes the next variant's `bgen_block`, which any thread can make."""
    bgen, bgi, sample = (with_suffix(prefix, suffix) for suffix in (".bgen", ".bgen.bgi", ".sample"))
    sites = variants.select("chromosome", "position", "id", "effect_allele", "other_allele").iter_rows()
    index: list[tuple[Any, ...]] = []

    def append(block: bytes) -> None:
        chromosome, position, name, first, second = next(sites)
        head = _counted(name) * 2 + _counted(chromosome) + struct.pack("<IH", position, 2)
        record = head + _counted(first, "<I") + _counted(second, "<I") + block
        index.append((chromosome, position, name, 2, first, second, file.tell(), len(record)))
        file.write(record)

    with atomic(sample) as new_sample, atomic(bgi) as new_bgi, atomic(bgen) as new_bgen:
        rows = samples.select("fid", "iid", pl.lit(0), "sex").write_csv(separator=" ", include_header=False)
        new_sample.write_text(f"ID_1 ID_2 missing sex\n0 0 0 D\n{rows}")
        with new_bgen.open("wb") as file:
            ids = b"".join(map(_counted, samples["iid"]))
            file.write(struct.pack("<4I4sI", 28 + len(ids), 20, len(variants), len(samples), b"bgen", BGEN_FLAGS))
            file.write(struct.pack("<II", 8 + len(ids), len(samples)) + ids)
            yield append
        _write_bgi(new_bgi, new_bgen, bgen.name, index)


def _counted(text: str, length: str = "<H") -> bytes:
    return struct.pack(length, len(text.encode())) + text.encode()


def _write_bgi(path: Path, bgen: Path, name: str, index: list[tuple[Any, ...]]) -> None:
    with bgen.open("rb") as file:
        status = bgen.stat()
        metadata = (name, status.st_size, int(status.st_mtime), file.read(1000), int(status.st_mtime))
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.executescript(BGI_TABLES)
            database.execute("INSERT INTO Metadata VALUES (?, ?, ?, ?, ?)", metadata)
            database.executemany("INSERT INTO Variant VALUES (?, ?, ?, ?, ?, ?, ?, ?)", index)
    except sqlite3.OperationalError as error:
        raise OSError(str(error)) from error


@contextmanager
def vcf_writer(path: Path, samples: pl.DataFrame, variants: pl.DataFrame) -> Iterator[Callable[[NDArray], None]]:
    """Bgzipped, with GT and DS. The function takes (variants, samples) dosages."""
    calls = ("0/0", "0/1", "1/1")
    cells = np.array([f"\t{calls[round(step / STEPS)]}:{round(step / STEPS, 3):g}" for step in range(511)], "S")
    sites = _sites(variants).iter_rows()
    header = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID={name}>" for name in variants["chromosome"].unique(maintain_order=True)),
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples["iid"]]),
    ]

    def append(dosages: NDArray) -> None:
        heads = ("\t".join([*map(str, next(sites)), ".", "PASS", ".", "GT:DS"]).encode() for _ in dosages)
        write(b"".join(next(heads) + cells[row].tobytes().translate(None, b"\0") + b"\n" for row in dosages))

    with atomic(path) as temporary, bgzf_writer(temporary) as write:
        write("".join(f"{line}\n" for line in header).encode())
        yield append

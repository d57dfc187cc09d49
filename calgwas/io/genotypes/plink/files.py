"""PLINK 1 filesets: .bed, .bim and .fam."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, with_suffix
from calgwas.io.files import fingerprint, open_input, reading
from calgwas.io.genotypes.fileset import VARIANT_COLUMNS, Fileset, chunk_variants, make_samples
from calgwas.io.genotypes.tidy import read_columns
from calgwas.io.genotypes.variant_list import IN_MEMORY, Irregular, Listed, Shelf, VariantList, reader_of, whole_lines
from calgwas.io.tables.samples import read_fixed_table

MAGIC = b"\x6c\x1b\x01"
BIM_COLUMNS = ("chromosome", "id", "centimorgans", "position", "effect_allele", "other_allele")


def member_paths(prefix: str, suffixes: tuple[str, ...]) -> list[Path]:
    """The files of a fileset, whose prefix may be given with one of their extensions."""
    if prefix.endswith(suffixes) and not with_suffix(prefix, suffixes[0]).exists():
        prefix = prefix.rsplit(".", 1)[0]
    return [with_suffix(prefix, suffix) for suffix in suffixes]


def open_plink(prefix: str, shelf: Shelf = IN_MEMORY) -> Fileset:
    bed, bim, fam = paths = member_paths(prefix, (".bed", ".bim", ".fam"))
    fingerprints = {str(path): fingerprint(path) for path in paths}
    samples, traits = read_fam(fam)
    variants = read_bim(bim, shelf)
    _check_bed(bed, bim, fam, len(variants), len(samples))
    from calgwas.io.genotypes.plink.bed_store import BedCalls  # a .pgen needs this module, but not zarr

    chunk = chunk_variants(-(-len(samples) // 4))
    calls = BedCalls(str(bed.absolute()), len(MAGIC), len(variants), len(samples), chunk)
    return Fileset(str(bed), str(fam), samples, traits, variants, calls, fingerprints)


def read_fam(path: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    fid, iid, father, mother, sex, *traits = read_columns(path, 5).get_columns()
    named = pl.DataFrame({f"PHENO{index + 1}": trait for index, trait in enumerate(traits)})
    return make_samples(iid, fid, sex, (father, mother)), named


def read_bim(path: Path, shelf: Shelf = IN_MEMORY) -> VariantList:
    try:
        return shelf.keep(_tidy_bim(path))
    except Irregular:
        return shelf.keep(_edited_bim(path))


def _edited_bim(path: Path) -> Iterator[Listed]:
    for table in read_fixed_table(path, 5, "variants"):
        names = [name for name in BIM_COLUMNS if table.width > 6 or name != "centimorgans"]  # PLINK lets it be left out
        table = table.rename({str(index): name for index, name in enumerate(names)})
        position = parse_positions(path, table["position"], table["line"])
        yield table.with_columns(position=position).select(*VARIANT_COLUMNS), None


def parse_positions(path: Path, text: pl.Series, lines: pl.Series) -> pl.Series:
    number = text.cast(pl.Float64, strict=False)  # R writes 100000 as 1e+05
    position = number.cast(pl.Int64, strict=False)
    if len(wrong := (position != number).fill_null(True).arg_true()):
        raise CalgwasError(f"{path}, line {lines[wrong[0]]}: the position is '{text[wrong[0]]}', not a whole number.")
    return position


def _tidy_bim(path: Path) -> Iterator[Listed]:
    """Millions of rows, just as PLINK writes them, are read at polars' speed."""
    with reading(path), open_input(path) as file:
        if not (head := file.read(1000)):
            raise Irregular
        separator, other = ("\t", b" ") if b"\t" in head else (" ", b"\t")
        parse = partial(_parse_bim, separator)
        file.seek(0)
        for start, lines in whole_lines(file):
            if not lines.isascii() or any(mark in lines for mark in (other, b'"', b"\0", b"#")):
                raise Irregular
            yield parse(lines), reader_of(path, start, lines, parse)


def _parse_bim(separator: str, lines: bytes) -> pl.DataFrame:
    schema = {name: VARIANT_COLUMNS.get(name, pl.Float64) for name in BIM_COLUMNS}
    try:
        table = pl.read_csv(lines, has_header=False, separator=separator, schema=schema, quote_char=None)
    except pl.exceptions.PolarsError:
        raise Irregular from None
    if table.is_empty() or any(column.has_nulls() for column in table):
        raise Irregular
    table.drop_in_place("centimorgans")
    return table


def _check_bed(bed: Path, bim: Path, fam: Path, n_variants: int, n_samples: int) -> None:
    with reading(bed), bed.open("rb") as file:
        magic, size = file.read(3), file.seek(0, 2) - len(MAGIC)
        if magic == MAGIC[:2] + b"\0":
            prefix = bed.with_suffix("")
            raise CalgwasError(
                f"{bed} is sample-major. Convert it: plink2 --bfile {prefix} --make-bed --out {prefix}_v"
            )
        if magic != MAGIC:
            raise CalgwasError(f"{bed} is not a PLINK .bed: it does not start with that format's three bytes.")
        width = -(-n_samples // 4)
        if size != n_variants * width:
            cause = "The .bed is cut, or the three files are not one fileset."
            if size and size % n_variants == 0:
                cause = f"It fits about {size // n_variants * 4:,} samples: is {fam} from another fileset, or cut?"
            elif size and size % width == 0:
                cause = f"It fits {size // width:,} variants: is it cut, or is {bim} from another fileset?"
            raise CalgwasError(
                f"{bed} has {size + 3:,} bytes, but the {n_variants:,} variants of {bim} and the {n_samples:,} samples "
                f"of {fam} need {n_variants * width + 3:,}. {cause}"
            )
        # A .fam that lost a line or two still fits the size, but leaves calls in the bits that pad each row.
        padding = set()
        for variant in range(0, n_variants, max(1, n_variants // 200)):
            file.seek(len(MAGIC) + (variant + 1) * width - 1)
            padding.add(file.read(1)[0] >> 2 * (n_samples - 4 * (width - 1)))
    if len({bits & 3 for bits in padding}) > 2:
        raise CalgwasError(f"{bed} holds calls for more than the {n_samples:,} samples of {fam}. Has it lost a line?")


def write_plink(prefix: str, samples: pl.DataFrame, chunks: Iterable[tuple[pl.DataFrame, NDArray]]) -> None:
    """samples: fid, iid, sex and phenotype. Each chunk is some variants and their packed rows, padded or not."""
    bed, bim, fam = (with_suffix(prefix, suffix) for suffix in (".bed", ".bim", ".fam"))
    with atomic(fam) as new_fam, atomic(bim) as new_bim, atomic(bed) as new_bed:
        pedigree = samples.select(
            "fid", "iid", pl.lit(0).alias("father"), pl.lit(0).alias("mother"), "sex", "phenotype"
        )
        new_fam.write_text(pedigree.write_csv(separator="\t", include_header=False, null_value="NA"))
        with new_bed.open("wb") as calls, new_bim.open("w") as names:
            calls.write(MAGIC)
            for variants, packed in chunks:
                calls.write(packed[:, : -(-len(samples) // 4)].tobytes())
                lines = variants.with_columns(centimorgans=variants["position"] / 1e6).select(BIM_COLUMNS)
                names.write(lines.write_csv(separator="\t", include_header=False, float_precision=6))

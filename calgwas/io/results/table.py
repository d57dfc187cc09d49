"""The result table: its columns, its text and its file name."""

import gzip
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import IO

import polars as pl

from calgwas.io.bgzf import BLOCK_BYTES, bgzf_writer
from calgwas.io.files import damage, reading

VARIANT = ("chromosome", "base_pair_location", "effect_allele", "other_allele")
FIGURES = ("beta", "standard_error", "effect_allele_frequency", "p_value")
DIAGNOSTICS = ("n", "neg_log_10_p_value", "calibration_error", "effective_n", "status")
OF_CASES = ("n_cases", "n_controls", "frequency_in_cases", "frequency_in_controls")
OF_GENES = (
    *("gene", "chromosome", "base_pair_location", "mask", "aaf_bin", "n_variants", "allele_count", "beta"),
    *("standard_error", "p_burden", "p_skat", "p_skato", "p_acatv", "p_value", "neg_log_10_p_value", "gene_p_value"),
    "status",
)
OF_LEADS = ("trait", "n_variants", "log_p", "distance")  # in a part of qtl, before the lead's row
OF_PAIRS = (*VARIANT, *FIGURES, "rsid", *DIAGNOSTICS[:2], "distance", "trait")
FIRST_NINE = (*VARIANT, *FIGURES, "rsid")
OF_POOLED = (
    *(*FIRST_NINE, *DIAGNOSTICS[:2], "n_studies", "direction", "p_value_heterogeneity", "i_squared"),
    *("beta_random", "standard_error_random", "p_value_random"),
)
OF_SIGNALS = ("locus", "signal", *FIRST_NINE, "set_size", "purity", "variance_explained", "status")
WHOLE = (
    "base_pair_location",
    "n",
    "n_cases",
    "n_controls",
    "n_variants",
    "distance",
    "signal",
    "set_size",
    "n_studies",
)
TEXT = ("chromosome", "effect_allele", "other_allele", "rsid", "status", "gene", "mask", "trait", "locus", "direction")
STATUSES = ("ok", "all_missing", "monomorphic", "no_overlap", "collinear", "too_rare")  # by the kernels' codes
NOT_CONVERGED = "not_converged"
SMALLEST_P = 2.2e-308
LONGEST_LABEL = 120
BYTES_AT_ONCE = 1 << 22


def columns(binary: bool, timed: bool, dosages: bool) -> tuple[str, ...]:
    """Those that were added later come last."""
    counts = ["minor_allele_count", *["info"] * dosages, *(OF_CASES if binary else ())]
    return (*VARIANT, *FIGURES, "rsid", *DIAGNOSTICS, *["risk_difference"] * (binary and not timed), *counts)


def finemap_columns(n_signals: int) -> tuple[str, ...]:
    return ("locus", *FIRST_NINE, "pip", "signal", *(f"lbf_{1 + index}" for index in range(n_signals)), "status")


def interaction_columns(levels: list[str]) -> tuple[str, ...]:
    """A number has no levels."""
    effects = [f"{figure}_{level}" for level in levels or ["interaction"] for figure in ("beta", "standard_error")]
    return (*effects, "p_value_interaction", "p_value_joint")


def header(names: tuple[str, ...]) -> bytes:
    return "\t".join(names).encode() + b"\n"


def as_cell(name: str) -> str:
    return re.sub(r"[\x00-\x1f]", "_", name)


def stack_tables(tables: dict[str, Callable[[], IO[bytes]]], target: Path) -> None:
    """Each trait's rows in turn, with its name last. A column that only other traits have is NA."""
    headers = {}
    for name, opened in tables.items():
        with opened() as table:
            headers[name] = table.readline().rstrip(b"\n").split(b"\t")
    names = max(headers.values(), key=len)  # a case/control trait's hold all of the others
    with target.open("wb") as out:
        out.write(b"\t".join([*names, b"trait"]) + b"\n")
        for name, opened in tables.items():
            own, end = headers[name], b"\t" + as_cell(name).encode() + b"\n"
            places = [own.index(column) if column in own else len(own) for column in names]
            with opened() as table:
                table.readline()
                while text := table.read(BYTES_AT_ONCE) + table.readline():
                    if own != names:
                        rows = ((line + b"\tNA").split(b"\t") for line in text[:-1].split(b"\n"))
                        text = b"\n".join(map(b"\t".join, map(itemgetter(*places), rows))) + b"\n"
                    out.write(text.replace(b"\n", end))


def _scan_text(path: Path) -> pl.LazyFrame:
    """An earlier calgwas wrote fewer columns, so the header says which there are."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        names = file.readline().decode().split()
    schema = {name: pl.Int64 if name in WHOLE else pl.String if name in TEXT else pl.Float64 for name in names}
    missing = {name: "NA" for name in schema if name not in TEXT}
    return pl.scan_csv(path, separator="\t", quote_char=None, schema=schema, null_values=missing, glob=False)


def convert_table(text: Path, target: Path, format: str) -> None:
    if format == "parquet":
        try:
            _scan_text(text).sink_parquet(target, compression_level=1)
        except pl.exceptions.PolarsError as error:
            raise OSError(str(error)) from error
        return
    with text.open("rb") as source, bgzf_writer(target) as write:
        while piece := source.read(BLOCK_BYTES):
            write(piece)


def read_table(path: Path) -> pl.DataFrame:
    """In any of our formats."""
    with reading(path), path.open("rb") as file, damage(path):
        try:
            return pl.read_parquet(file) if path.suffix == ".parquet" else _scan_text(path).collect()
        except pl.exceptions.PolarsError as error:
            raise ValueError(str(error).splitlines()[0]) from error


def file_labels(names: list[str]) -> list[str]:
    """Each trait's name as it stands in a file name. No two are alike, even where the disk ignores letter case."""
    labels = [re.sub(r"[^\w.+-]", "_", name).encode()[:LONGEST_LABEL].decode(errors="ignore") for name in names]
    folded = [unicodedata.normalize("NFKC", label).casefold() for label in labels]
    counts = Counter(folded)
    return [
        label if counts[key] == 1 else f"{label}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        for name, label, key in zip(names, labels, folded, strict=True)
    ]

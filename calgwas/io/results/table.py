"""The result table: its columns, its text and its file name."""

import gzip
import hashlib
import re
import unicodedata
from pathlib import Path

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
WHOLE = ("base_pair_location", "n", "n_cases", "n_controls", "n_variants")
TEXT = ("chromosome", "effect_allele", "other_allele", "rsid", "status", "gene", "mask")
SMALLEST_P = 2.2e-308
LONGEST_LABEL = 120


def columns(binary: bool, timed: bool, dosages: bool) -> tuple[str, ...]:
    """Those that were added later come last."""
    counts = ["minor_allele_count", *["info"] * dosages, *(OF_CASES if binary else ())]
    return (*VARIANT, *FIGURES, "rsid", *DIAGNOSTICS, *["risk_difference"] * (binary and not timed), *counts)


def interaction_columns(levels: list[str]) -> tuple[str, ...]:
    """A number has no levels."""
    effects = [f"{figure}_{level}" for level in levels or ["interaction"] for figure in ("beta", "standard_error")]
    return (*effects, "p_value_interaction", "p_value_joint")


def header(names: tuple[str, ...]) -> bytes:
    return "\t".join(names).encode() + b"\n"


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
            _scan_text(text).sink_parquet(target)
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
    return [
        label if folded.count(key) == 1 else f"{label}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        for name, label, key in zip(names, labels, folded, strict=True)
    ]

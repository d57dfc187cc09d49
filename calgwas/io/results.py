"""The result table: its columns, its text and its file name."""

import hashlib
import io
import re
import unicodedata

import numpy as np
import polars as pl
from numpy.typing import NDArray

FIGURES = ("beta", "standard_error", "effect_allele_frequency", "p_value")
DIAGNOSTICS = ("n", "neg_log_10_p_value", "calibration_error", "effective_n", "status")
SMALLEST_P = 2.2e-308
LONGEST_LABEL = 120
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(23)])


def columns(binary: bool) -> list[str]:
    variant = ["chromosome", "base_pair_location", "effect_allele", "other_allele"]
    return [*variant, *FIGURES, "rsid", *DIAGNOSTICS, *(["risk_difference"] if binary else [])]


def header(binary: bool) -> bytes:
    return "\t".join(columns(binary)).encode() + b"\n"


def significant(values: NDArray, digits: int = 6) -> pl.Series:
    """Round so that the shortest text of each float is short: polars writes that faster than a fixed precision."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.nan_to_num(digits - 1 - np.floor(np.log10(np.abs(values))), posinf=0, neginf=0).astype(np.int64)
    exact = (shift >= 0) & (shift < len(_POWERS_OF_TEN))
    scale = _POWERS_OF_TEN[shift * exact]
    rounded = np.rint(values * scale) / scale
    rounded[~exact] = [float(f"{value:.{digits}g}") for value in values[~exact]]
    return pl.Series(rounded, nan_to_null=True)


def to_text(table: pl.DataFrame) -> bytes:
    table.write_csv(text := io.BytesIO(), separator="\t", include_header=False, null_value="NA", quote_style="never")
    return text.getvalue()


def file_labels(names: list[str]) -> list[str]:
    """Each trait's name as it stands in a file name. No two are alike, even where the disk ignores letter case."""
    labels = [re.sub(r"[^\w.+-]", "_", name).encode()[:LONGEST_LABEL].decode(errors="ignore") for name in names]
    folded = [unicodedata.normalize("NFKC", label).casefold() for label in labels]
    return [
        label if folded.count(key) == 1 else f"{label}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        for name, label, key in zip(names, labels, folded, strict=True)
    ]

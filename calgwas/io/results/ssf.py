"""GWAS-SSF 1.0, the GWAS Catalog's format: a table with strict rules, and a metadata file beside it."""

import hashlib
import json
import re
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from calgwas.io.atomic import atomic, with_suffix
from calgwas.io.bgzf import bgzf_writer
from calgwas.io.results.table import FIGURES, SMALLEST_P


def strict_table(table: pl.DataFrame, chromosome_codes: dict[str, int]) -> tuple[pl.DataFrame, dict[str, int]]:
    """The rows that the format allows, sorted, and how many each rule dropped."""
    alleles = [pl.col(name).str.to_uppercase() for name in ("effect_allele", "other_allele")]
    code = pl.col("chromosome").replace_strict(chromosome_codes, default=None, return_dtype=pl.Int64)
    rules = {
        "not tested": pl.col("p_value").is_not_null(),
        "on another chromosome than 1 to 22, X, Y and MT": code.is_not_null(),
        "with no position": pl.col("base_pair_location") > 0,
        "with an allele that is not made of A, C, G and T": pl.all_horizontal(
            allele.str.contains("^[ACGT]+$") for allele in alleles
        ),
    }
    dropped = {}
    for reason, rule in rules.items():
        dropped[reason], table = table.select((~rule).sum()).item(), table.filter(rule)
    return table.select(
        code,
        "base_pair_location",
        *alleles,
        *(_exact_p_value() if name == "p_value" else name for name in FIGURES),
        variant_id=pl.format("{}_{}_{}_{}", code, "base_pair_location", *alleles[::-1]),
        rsid=pl.when(pl.col("rsid").str.contains("^rs[0-9]+$")).then("rsid"),
        n="n",
        neg_log_10_p_value="neg_log_10_p_value",
    ).sort("chromosome", "base_pair_location", maintain_order=True), dropped


def _exact_p_value() -> pl.Expr:
    """As text, which can hold a p-value that is below the table's floor and too small for a float."""
    log_p = -pl.col("neg_log_10_p_value")
    exponent = log_p.floor()
    tiny = pl.format("{}e{}", (10 ** (log_p - exponent)).round(3), exponent.cast(pl.Int64, strict=False))
    floored = (pl.col("p_value") <= SMALLEST_P * 1.01) & log_p.is_finite()
    return pl.when(floored).then(tiny).otherwise(pl.col("p_value").cast(pl.String)).alias("p_value")


def _yaml(value: Any) -> str:
    """JSON is YAML, but it has no dates, and YAML does not read its escapes for the rarer characters."""
    if isinstance(value, date):
        return value.isoformat()
    return re.sub(r"[^ -~]", lambda found: f"\\U{ord(found[0]):08x}", json.dumps(value, ensure_ascii=False))


def write_ssf(path: Path, table: pl.DataFrame, metadata: dict[str, Any]) -> None:
    with atomic(path) as data, atomic(with_suffix(path, "-meta.yaml")) as described:
        with bgzf_writer(data) as write:
            for index, rows in enumerate(table.iter_slices(1 << 18)):
                write(rows.write_csv(separator="\t", null_value="#NA", include_header=index == 0).encode())
        with data.open("rb") as written:
            checksum = hashlib.file_digest(written, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
        fixed = {"file_type": "GWAS-SSF v1.0", "data_file_name": path.name, "data_file_md5sum": checksum}
        fixed |= {"coordinate_system": "1-based"}
        values = metadata | fixed | {"is_sorted": True, "is_harmonised": False}
        described.write_text("".join(f"{key}: {_yaml(value)}\n" for key, value in values.items()))

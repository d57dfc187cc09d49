"""Pooling tables: its time and memory, beside PLINK 1.9's --meta-analysis."""

import json
from pathlib import Path

import click
import numpy as np
import polars as pl
from scipy.special import ndtr

from benchmarks.data import WORK, calgwas, markdown, run, timed

N_COHORTS, SHARE_TYPED = 10, 0.9


def _write_tables(n_rows: int) -> tuple[list[Path], list[Path]]:
    """A disease's, with the twenty columns that we write. PLINK gets only the eight that it needs."""
    ours, plinks = ([WORK / f"meta_{n_rows}_{at}.{kind}" for at in range(N_COHORTS)] for kind in ("tsv", "assoc"))
    if plinks[-1].exists():
        return ours, plinks
    rng, size = np.random.default_rng(0), round(n_rows / SHARE_TYPED)
    frequency = np.exp(rng.uniform(np.log(1e-3), np.log(0.5), size))
    variants = pl.DataFrame(
        {
            "chromosome": 1 + np.arange(size) * 22 // size,
            "base_pair_location": 1 + np.arange(size) % -(-size // 22) * 250 + rng.integers(0, 250, size),
            "effect_allele": pl.Series(["A", "T"])[rng.integers(0, 2, size)],
            "other_allele": pl.Series(["C", "G"])[rng.integers(0, 2, size)],
        }
    ).sort("chromosome", "base_pair_location")
    ids = "rs" + pl.Series(1000 + 17 * rng.permutation(size)).cast(pl.String)
    for table, plink in zip(ours, plinks, strict=True):
        own, z = frequency * rng.uniform(0.9, 1.1, size), rng.standard_normal(size)
        error, p = (20_000 * 0.09 * 2 * own * (1 - own)) ** -0.5, 2 * ndtr(-np.abs(z))
        figures = {
            "beta": z * error,
            "standard_error": error,
            "effect_allele_frequency": own,
            "p_value": p,
            "rsid": ids,
        }
        figures |= {
            "n": 20_000,
            "neg_log_10_p_value": -np.log10(p),
            "calibration_error": 0.00123,
            "effective_n": 19876.5,
        }
        figures |= {
            "status": pl.lit("ok"),
            "risk_difference": 0.09 * z * error,
            "minor_allele_count": (4e4 * own).astype(int),
        }
        figures |= {"n_cases": 2000, "n_controls": 18_000, "frequency_in_cases": own, "frequency_in_controls": own}
        rows = variants.with_columns(**figures)[np.sort(rng.permutation(size)[:n_rows])]
        (rows := rows.with_columns(pl.col(pl.Float64).round_sig_figs(6))).write_csv(table, separator="\t")
        names = {"CHR": "chromosome", "BP": "base_pair_location", "SNP": "rsid", "A1": "effect_allele"}
        names |= {"A2": "other_allele", "BETA": "beta", "SE": "standard_error", "P": "p_value"}
        rows.select(**names).write_csv(plink, separator="\t")
    return ours, plinks


@click.command()
@click.option("--variants", default=10_000_000, help="Of each cohort. Ten million take 25 GB of disk.")
def main(variants: int) -> None:
    WORK.mkdir(exist_ok=True)
    (ours, plinks), out = _write_tables(variants), WORK / "meta_pooled"
    calgwas("meta", *_write_tables(1000)[0], "--out", out)  # it compiles
    seconds = timed(calgwas, "meta", *ours, "--out", out)
    record = json.loads(Path(f"{out}.json").read_text())
    of_plink = timed(run, "plink1.9", "--meta-analysis", *plinks, "+", "logscale", "report-all", "--out", out)
    table = [
        ["calgwas, with its report", f"{seconds:.0f}", f"{record['peak_memory_mib']:,} MiB; {record['seconds']}"],
        ["PLINK 1.9", f"{of_plink:.0f}", f"{of_plink / seconds:.1f} times ours"],
    ]
    click.echo(markdown(table, ["", "Seconds", ""]))


main()

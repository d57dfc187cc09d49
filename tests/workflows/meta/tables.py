"""Cohorts' results with a known truth, written as each program would write them."""

import numpy as np
import polars as pl
from scipy.special import log_ndtr

from tests.support import read_table, run

N = 4000
COMPLEMENT = {"A": "T", "T": "A", "C": "G", "G": "C"}


def make_results(seed, count=300, share_of_cases=None):
    """All seeds have the same common variants. Every fifth is A/T or C/G, and every tenth has an effect that varies."""
    shared, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    frequency, row = shared.uniform(0.1, 0.9, count), np.arange(count)
    error = (N * 2 * frequency * (1 - frequency) * (share_of_cases or 1) * (1 - (share_of_cases or 0))) ** -0.5
    error *= rng.uniform(0.9, 1.1, count)
    beta = error * (rng.standard_normal(count) + (row % 10 == 3) * rng.normal(2, 2, count))
    effect = shared.choice(list("ACGT"), count)
    other = [
        COMPLEMENT[one] if at % 5 == 0 else {"A": "G", "G": "A", "C": "T", "T": "C"}[one]
        for at, one in enumerate(effect)
    ]
    return pl.DataFrame(
        {
            "chromosome": np.array(["1", "2", "X"])[row * 3 // count],
            "position": 40_000 * (1 + row) + shared.integers(1000, size=count),
            "id": [f"rs{100 + at}" for at in row],
            "effect": effect,
            "other": other,
            "beta": beta,
            "error": error,
            "frequency": frequency + rng.normal(0, 0.005, count),
            "score": -(log_ndtr(-np.abs(beta / error)) + np.log(2)) / np.log(10),
        }
    )


def swapped(results, where=True):
    changes = {"effect": "other", "other": "effect", "beta": -pl.col("beta"), "frequency": 1 - pl.col("frequency")}
    return results.with_columns(pl.when(where).then(new).otherwise(name).alias(name) for name, new in changes.items())


def flipped(results, where=True):
    return results.with_columns(
        pl.when(where).then(pl.col(name).replace(COMPLEMENT)).otherwise(name).alias(name)
        for name in ("effect", "other")
    )


def _numbered():
    return pl.col("chromosome").replace("X", "23")


def write(results, path, program="ssf", ratios=False):
    p, n, ratio = 10 ** -pl.col("score"), pl.lit(N), pl.col("beta").exp()
    tables = {
        "ssf": lambda: results.select(
            chromosome=_numbered(),
            base_pair_location="position",
            effect_allele="effect",
            other_allele="other",
            **{"odds_ratio": ratio} if ratios else {"beta": "beta"},
            standard_error="error",
            effect_allele_frequency="frequency",
            p_value=p,
            rsid="id",
            n=n,
        ),
        "regenie": lambda: results.select(
            CHROM=_numbered(), GENPOS="position", ID="id", ALLELE0="other", ALLELE1="effect", A1FREQ="frequency", N=n
        ).hstack(
            results.select(TEST=pl.lit("ADD"), BETA="beta", SE="error", CHISQ=1, LOG10P="score", EXTRA=pl.lit("NA"))
        ),
        "plink": lambda: _plink(results, ratios),
        "saige": lambda: results.select(
            CHR="chr" + pl.col("chromosome"), POS="position", MarkerID="id", Allele1="other", Allele2="effect"
        ).hstack(
            results.select(
                AF_Allele2="frequency",
                BETA="beta",
                SE="error",
                Tstat=1,
                **{"p.value": p} | ({"p.value.NA": p, "N_case": N // 2, "N_ctrl": N // 2} if ratios else {"N": n}),
            )
        ),
        "bolt": lambda: results.select(
            SNP="id", CHR=_numbered(), BP="position", GENPOS=0, ALLELE1="effect", ALLELE0="other", A1FREQ="frequency"
        ).hstack(results.select(F_MISS=0, BETA="beta", SE="error", P_BOLT_LMM_INF=p)),
    }
    tables[program]().write_csv(path, separator=" " if program == "regenie" else "\t", null_value="NA")
    return path


def _plink(results, ratios):
    """It counts the minor allele, and has a row for each covariate too."""
    rows = swapped(results.with_columns(REF="other", ALT="effect"), pl.col("frequency") > 0.5)
    rows = pl.concat([rows.with_columns(TEST=pl.lit("ADD")), rows.with_columns(TEST=pl.lit("age"), beta=9.0)])
    figures = (
        {"OR": pl.col("beta").exp(), "LOG(OR)_SE": "error", "Z_STAT": 1}
        if ratios
        else {"BETA": "beta", "SE": "error", "T_STAT": 1}
    )
    return rows.sort("position", maintain_order=True).select(
        pl.col("chromosome").alias("#CHROM"),
        POS="position",
        ID="id",
        REF="REF",
        ALT="ALT",
        A1="effect",
        A1_FREQ="frequency",
        TEST="TEST",
        OBS_CT=N,
        **figures,
        LOG10_P="score",
    )


def pool(out, *arguments):
    """The table, and all that was printed."""
    printed = run("meta", *arguments, "--no-report", "--out", out)
    return read_table(out, "meta"), printed


def pool_results(out, *cohorts):
    return pool(out, *(write(one, out.with_name(f"cohort{at}")) for at, one in enumerate(cohorts)))


def fixed_effects(*cohorts):
    weights = np.array([one["error"] ** -2 for one in cohorts])
    return (weights * [one["beta"] for one in cohorts]).sum(0) / weights.sum(0), weights.sum(0) ** -0.5

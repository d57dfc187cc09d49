"""A cohort of three populations, with linkage on chromosome 1. Variant j is at 50,000 (j + 1)."""

from dataclasses import replace

import numpy as np
import polars as pl

from tests.support import linked_copies, make_cohort, read_table

N_SAMPLES = 3000
CAUSAL = {20: 0.5, 27: -0.3, 130: 0.35}
RANGES = ["1:1-3000000", "1:3000001-5000000", "1:5000001-8000000"]  # with two of those, none, and one


def make_loci(seed=0):
    rng, cohort = np.random.default_rng(seed), make_cohort(N_SAMPLES, 1600, seed)
    copies = cohort.copies.copy()
    copies[:200] = linked_copies(rng, 200, cohort.population)
    copies[131] = copies[130]
    effects = np.zeros(len(copies))
    effects[list(CAUSAL)] = list(CAUSAL.values())
    trait = effects @ copies + cohort.population + rng.standard_normal(N_SAMPLES)
    copies[:130][rng.random((130, N_SAMPLES)) < 0.01] = -1
    return replace(cohort, copies=copies, effects=effects, trait=trait)


def write_traits(cohort, path):
    rng, centred = np.random.default_rng(1), cohort.trait - cohort.trait.mean()
    wait = rng.exponential(np.exp(-centred))
    ill = 1 * (2 * centred + rng.logistic(size=N_SAMPLES) > 1.5)
    return cohort.table(path, height=cohort.trait, ill=ill, age=np.minimum(wait, 1), event=1 * (wait < 1))


def mapped_table(out, trait="height", kind="finemap"):
    return read_table(out, f"{trait}.{kind}")


def causal_by_set(table):
    """How many causal variants each credible set holds."""
    sets = table.drop_nulls("signal").group_by("locus", "signal")
    return sets.agg(pl.col("rsid").is_in([f"rs{at}" for at in CAUSAL]).sum())["rsid"].to_list()

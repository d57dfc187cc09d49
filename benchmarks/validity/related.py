"""Checks among relatives: simulated families, and real inbred rice."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks.data import WORK, Genotypes, calgwas
from benchmarks.validity.checks import Row, agreement, excess, mean_chi2, polygenic
from benchmarks.validity.tools import exact_mixed_model, ours
from calgwas.gwas.simulate.cohort import draw_disease

DRAWS = 8
# The first three have a ridge, and the last a cross-fitted score. The mice and the rice use the whole kinship.
COHORTS = (("siblings", 6000, 0.75), ("twins", 3000, 0.75), ("parents", 6000, 0.75), ("mixed", 6000, 0.15))


def _cohort(kind: str, n_samples: int, share: float) -> tuple[Genotypes, NDArray]:
    prefix = WORK / f"{kind}{n_samples}"
    if not Path(f"{prefix}.effects").exists():
        flags = ["--samples", n_samples, "--variants", 30_000, "--related", share, "--families", kind]
        calgwas("simulate", "cohort", *flags, "--out", prefix)
    family = pl.read_csv(f"{prefix}.samples", separator="\t", infer_schema=False)["family"].to_numpy()
    return Genotypes(prefix), np.unique(family, return_inverse=True)[1]


def families() -> Iterator[Row]:
    """Genes explain 40% of each trait, and a shared home 30%."""
    for kind, n_samples, share in COHORTS:
        data, family = _cohort(kind, n_samples, share)
        rng = np.random.default_rng(10)

        def draw(data: Genotypes = data, family: NDArray = family, rng: np.random.Generator = rng) -> NDArray:
            home, noise = rng.normal(0, np.sqrt(0.3), (2, len(family)))
            return np.sqrt(0.8) * polygenic(data, 200, rng)[1] + home[family] + noise

        forms = {
            "normal": lambda y: y,
            "skewed": lambda y: np.exp(0.8 * y),
            "5% cases": lambda y, rng=rng: 1 + draw_disease(4 * y, 0.05, rng),
        }
        result = ours(
            data, {f"t{index}_{at}": form(draw()) for index, form in enumerate(forms.values()) for at in range(DRAWS)}
        )
        for index, name in enumerate(forms):
            found = result[index * DRAWS : (index + 1) * DRAWS]
            on = f"{n_samples:,} samples, {share:.0%} in families ({kind}); {name}"
            yield Row(on, "mean χ² of null variants", mean_chi2(found, data.even), 0.95, 1.04)
            yield Row(on, "false positives at p < 0.001", excess(found, data.even), None, 1.25)
            yield Row(on, "the same, alleles under 1%", excess(found, data.even & (found.maf < 0.01)), None, 1.25)


def rice(prefix: Path) -> Iterator[Row]:
    data, on = Genotypes(prefix), "Rice, as shipped"
    table = pl.read_csv(f"{prefix}.csv", null_values="NA", schema_overrides={"IID": pl.String})
    table = data.samples.select("iid").join(table, left_on="iid", right_on="IID", how="left", maintain_order="left")
    traits = {name: table[name].to_numpy() for name in table.columns[1:]}
    result, height = ours(data, traits), next(at for at, name in enumerate(traits) if "height" in name.lower())
    sd1 = int(np.flatnonzero((data.chromosome == 1) & (data.variants["position"].to_numpy() == 38_111_539))[0])
    yield Row(on, "height at SD1: −log10 p", -np.log10(result.p[height, sd1]), 4)
    yield Row(on, "height at SD1: beta", result.beta[height, sd1], None, -9.5)
    yield Row(
        on,
        "correlation of −log10 p with the exact model's, given ten components",
        agreement(result, exact_mixed_model(data, traits, 10)),
    )
    other = ours(data, traits, "--seed", 2)
    yield Row(
        on,
        "change in z with another seed, the median",
        np.nanmedian(np.abs(result.beta / result.error - other.beta / other.error)),
        None,
        0.1,
    )

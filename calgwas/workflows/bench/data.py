"""The filesets and traits that the benchmark's programs are given."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.simulate.cohort import PREVALENCE, draw_disease
from calgwas.io.genotypes.plink.files import open_plink, write_plink
from calgwas.kernels.packed import pack_codes, unpack
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.simulate.cohort import write_table

MANY_TRAITS = 20
MISSING_SHARE = 0.02
CAUSAL_VARIANTS = 300
MISSING_PATTERNS = 4099


@dataclass(frozen=True)
class Data:
    prefix: str
    n_variants: int


class Inputs:
    """Filesets are written in `folder` when they are first asked for. Every sample is a founder in them."""

    def __init__(self, prefix: str, folder: Path, seed: int) -> None:
        self.dataset, self.folder, self.rng = Dataset([open_plink(prefix)]), folder, np.random.default_rng(seed)
        self.written: dict[tuple[int, bool], Data] = {}
        fileset = self.dataset.filesets[0]
        self.n_samples, self.n_variants = len(fileset.samples), len(fileset.variants)
        trait = self._trait(fileset.traits)
        self.samples = fileset.samples.with_columns(fid=pl.col("fid").replace("", "0"), phenotype=trait.round(6))
        many = {f"t{index}": trait + self.rng.standard_normal(len(trait)) / 2 for index in range(MANY_TRAITS)}
        ids = self.samples.select("fid", "iid")
        write_table(str(folder / "many"), ".pheno", ids.with_columns(**many))
        write_table(
            str(folder / "disease"), ".pheno", ids.with_columns(disease=1 + draw_disease(trait, PREVALENCE, self.rng))
        )

    def _trait(self, traits: pl.DataFrame) -> NDArray:
        """The .fam's own, if it is quantitative and complete. Otherwise one of heritability 0.5."""
        own = traits.to_series().cast(pl.Float64, strict=False).to_numpy() if traits.width else np.zeros(1)
        if len(np.unique(own)) < 10 or not np.isfinite(own).all() or (own == -9).any():
            causal = np.unique(self.rng.integers(self.n_variants, size=CAUSAL_VARIANTS))
            copies = np.concatenate(
                [unpack(block.read().packed, self.n_samples) for block in self.dataset.blocks(causal)]
            )
            own = self.rng.standard_normal(len(causal)) @ np.maximum(copies, 0)
            own += own.std() * self.rng.standard_normal(self.n_samples)
        return (own - own.mean()) / own.std()

    def fileset(self, count: int, missing: bool = False) -> Data:
        """About `count` variants: evenly spaced ones, or each of them repeated."""
        if (count, missing) not in self.written:
            prefix, repeats = str(self.folder / f"{count}{'m' * missing}"), max(1, round(count / self.n_variants))
            chosen = np.arange(kept := min(count, self.n_variants)) * self.n_variants // kept
            write_plink(prefix, self.samples, self._chunks(chosen, repeats, missing))
            self.written[count, missing] = Data(prefix, kept * repeats)
        return self.written[count, missing]

    def _chunks(self, chosen: NDArray, repeats: int, missing: bool) -> Iterator[tuple[pl.DataFrame, NDArray]]:
        if missing:
            patterns = pack_codes(
                np.array([self.rng.random(self.n_samples) < MISSING_SHARE for _ in range(MISSING_PATTERNS)])
            )
        for chromosome in np.unique(self.dataset.chromosome[chosen]):
            own = chosen[self.dataset.chromosome[chosen] == chromosome]
            for repeat in range(repeats):
                for block in self.dataset.blocks(own):
                    packed, variants = block.read().packed, self.dataset.variants[block.variants]
                    if missing:
                        gaps = patterns[self.rng.integers(MISSING_PATTERNS, size=len(packed))]
                        packed = packed & ~(gaps << 1) | gaps
                    names = pl.Series([f"v{index}_{repeat}" for index in block.variants])
                    yield variants.with_columns(id=names, position=pl.col("position").abs()), packed

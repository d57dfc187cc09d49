"""`calgwas simulate`, with the paper's generators."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry.components import k_means
from calgwas.gwas.chromosomes import HUMAN_AUTOSOMES, Kind
from calgwas.gwas.propensity.features import centred
from calgwas.gwas.simulate import paper
from calgwas.io.atomic import locked, refuse_to_replace, with_suffix
from calgwas.io.genotypes.plink.files import open_plink, write_plink
from calgwas.kernels.packed import pack, unpack
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.options import Source
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.simulate.cohort import sample_ids, variant_table, write_effects, write_table

CHROMOSOMES = 20
BASES_APART = 100_000
REFERENCE_VARIANTS = 20_000
CALLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class PaperOptions:
    generator: str  # spatial, balding-nichols, or reference
    samples: int = 4000
    variants: int = 100
    causal_share: float = 0.01
    alpha: float = 0.1
    bfile: str | None = None
    seed: int = 1


def simulate_paper(options: PaperOptions, out: str, listener: Listener) -> None:
    if options.bfile:
        written = [with_suffix(out, suffix) for suffix in (".bed", ".bim", ".fam", ".samples", ".effects")]
        refuse_to_replace(written, Source("bfile", (options.bfile,)).files())
    rng = np.random.default_rng(options.seed)
    structure, step = _structure(options, rng), max(1, CALLS_AT_ONCE // options.samples)
    packed = np.concatenate(
        [pack(structure.draw(slice(at, at + step), rng)) for at in range(0, options.variants, step)]
    )
    varying = np.flatnonzero(np.ptp(structure.variants, axis=1) > 0)
    causal = np.sort(
        rng.choice(varying, min(len(varying), max(1, round(options.causal_share * options.variants))), replace=False)
    )
    effects = np.zeros(options.variants)
    effects[causal], trait, cluster = paper.draw_trait(unpack(packed[causal], options.samples), structure, rng)
    sizes = np.diff(np.arange(CHROMOSOMES + 1) * options.variants // CHROMOSOMES)
    variants = pl.concat(
        [
            variant_table(str(number), BASES_APART * np.arange(1, size + 1))
            for number, size in enumerate(sizes, 1)
            if size
        ]
    )
    ids = sample_ids(options.samples)
    with locked(out):
        write_plink(out, ids.with_columns(sex=0, phenotype=trait.round(6)), [(variants, packed)])
        write_table(
            out, ".samples", ids.with_columns(cluster=cluster, s1=structure.samples[0], s2=structure.samples[1])
        )
        write_effects(out, variants, effects)
    listener.info(f"Wrote {out}.bed, .bim, .fam, .samples and .effects.")


def _structure(options: PaperOptions, rng: np.random.Generator) -> paper.Structure:
    if options.generator == "spatial":
        return paper.on_square(rng.beta(options.alpha, options.alpha, (2, options.samples)), options.variants, rng)
    if options.bfile is None:
        fst = rng.gamma(1.5, paper.TYPICAL_FST / 1.5, options.variants)
        return paper.balding_nichols(rng.uniform(0.05, 0.95, options.variants), fst, options.samples, rng)
    copies = _reference(options.bfile)
    places = paper.reference_places(centred(copies))
    if options.generator == "reference":  # its samples are repeated, as evenly as their number allows
        chosen = np.resize(rng.permutation(places.shape[1]), options.samples)
        return paper.on_square(places[:, chosen], options.variants, rng)
    filled = np.where(np.isnan(copies), np.nanmean(copies, axis=1, keepdims=True), copies)
    chosen = rng.integers(len(filled), size=options.variants)
    return paper.balding_nichols(*paper.reference_divergence(filled[chosen], k_means(places, 3)), options.samples, rng)


def _reference(prefix: str) -> NDArray:
    """Evenly spaced autosomal variants that vary, with NaN for a missing call."""
    dataset = Dataset([open_plink(prefix)])
    autosomal = np.flatnonzero(dataset.kinds(HUMAN_AUTOSOMES) == Kind.AUTOSOME)
    n_samples = len(dataset.filesets[0].samples)
    blocks = dataset.blocks(autosomal[:: 1 + len(autosomal) // REFERENCE_VARIANTS])
    copies = np.concatenate(
        [np.empty((0, n_samples), np.int8), *(unpack(block.read().packed, n_samples) for block in blocks)]
    )
    copies = copies[np.where(copies < 0, 2, copies).min(axis=1) < copies.max(axis=1)]
    if min(copies.shape) < 10:
        raise CalgwasError(
            f"{dataset.name} has too few samples or variants to take a structure from: 10 of each are needed."
        )
    return np.where(copies < 0, np.float32(np.nan), copies)

"""One task of `finemap`: from the genotypes of some overlapping loci to their rows, and to what pooling needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.finemap.linkage import DOSES_AT_ONCE, FEWEST_AT_ONCE, images_at_once
from calgwas.gwas.finemap.locus import Locus, variance_explained
from calgwas.gwas.finemap.susie import FETCHED_AT_ONCE, MOST_CANDIDATES, Evidence, map_signals
from calgwas.gwas.fit import Fit
from calgwas.gwas.score.setting import Setting, make_setting
from calgwas.io.results.covariance import ROWS_AT_ONCE, as_triangle, covariance_record
from calgwas.io.results.parts import Entry
from calgwas.kernels.scan.layout import ALLELES, BETA, COPIES, ERROR, N
from calgwas.workflows.finemap.genotypes import Held
from calgwas.workflows.finemap.loci import Region
from calgwas.workflows.finemap.rows import Mapped, locus_rows
from calgwas.workflows.inputs.dataset import Block
from calgwas.workflows.options import Finemapping
from calgwas.workflows.scan.scanner import Scanner, carrying

BYTES_PER_VARIANT = 3000  # its figures and its row


@dataclass(frozen=True, eq=False)
class Finemapper:
    """What all tasks share."""

    scanner: Scanner
    options: Finemapping
    room: float  # bytes, for the genotypes that one task holds


class Found(NamedTuple):
    """Of one locus."""

    texts: list[bytes]  # its variants' rows, its signals' rows, and its stored covariance
    strays: int  # variants that it leaves out
    is_cut: bool  # whether the polygenic score has some of its variants
    is_full: bool  # whether it has as many sets as it may


def bytes_needed(n_variants: int, n_loci: int, n_samples: int, options: Finemapping) -> int:
    """By a task, beside the genotypes that it holds."""
    rows = min(3 * options.signals * MOST_CANDIDATES // 4 + FETCHED_AT_ONCE + 2 * MOST_CANDIDATES, 3 * n_variants)
    doses = 6 * min(max(DOSES_AT_ONCE, FEWEST_AT_ONCE * n_samples), n_variants * n_samples)
    numbers = rows * n_variants + doses + min(images_at_once(n_samples), n_variants) * n_samples
    stored = n_variants * (3 * n_loci * n_variants + 20 * min(ROWS_AT_ONCE, n_variants)) * options.write_covariance
    return 4 * numbers + stored + BYTES_PER_VARIANT * n_variants * n_loci


def finemap_task(
    mapper: Finemapper, regions: list[Region], blocks: list[Block], variants: pl.DataFrame, places: NDArray
) -> tuple[Entry, list[bytes]]:
    """The tables are those of each trait's variants, then those of their signals, and then any covariances."""
    n_traits, found = len(mapper.scanner.fit.traits), map_regions(mapper, regions, blocks, variants, places)
    texts = [b""] * (n_traits * (2 + mapper.options.write_covariance))
    for region, one in zip(regions, found, strict=True):
        for kind, text in enumerate(one.texts):
            texts[kind * n_traits + region.trait] += text
    return Entry.of(texts, troubles(regions, found)), texts


def troubles(regions: list[Region], found: list[Found]) -> dict[str, list[str]]:
    """The names of the loci that have each."""
    pairs = list(zip(regions, found, strict=True))
    return {
        "strays": [own.name for own, one in pairs if one.strays],
        "cut": [own.name for own, one in pairs if one.is_cut],
        "full": [own.name for own, one in pairs if one.is_full],
    }


def map_regions(
    mapper: Finemapper, regions: list[Region], blocks: list[Block], variants: pl.DataFrame, places: NDArray
) -> list[Found]:
    held = Held(mapper.scanner, blocks, places, mapper.room)
    variants = variants.filter(held.passing)
    return [_map_region(mapper, region, held, variants) for region in regions]


def _map_region(mapper: Finemapper, region: Region, held: Held, variants: pl.DataFrame) -> Found:
    scanner, most = mapper.scanner, mapper.options.signals
    if not len(everyone := np.flatnonzero(np.isin(held.indices, region.variants))):
        return Found([], 0, False, False)
    (fileset, group, kind), kept = held.context(everyone)
    own, members, fit = everyone[kept], carrying(scanner, fileset, kind)[0], scanner.fit.only([region.trait])
    if not (members & fit.traits[0].measured).any():
        return Found([], 0, False, False)

    def arrange(fit: Fit) -> Setting:
        return make_setting(fit, [0], members, group, kind, scanner.positions[fileset], held.n_packed[fileset])

    locus = Locus(lambda some: held.read(own[some]), len(own), fit, arrange)
    evidence, dose_variance = locus.evidence(most)
    mapping, effects = map_signals(evidence, most), locus.alone.effects[:, 0]
    leads, counted = tuple(mapping.leads.tolist()), locus.alone.figures[:, locus.setting.sets.measured[0]]
    joint = np.reshape([locus.effect(lead, leads) for lead in leads], (-1, effects.shape[1]))
    explained = variance_explained(
        joint[:, BETA], dose_variance[mapping.leads], locus.trait_variance, fit.traits[0].kind
    )
    frequency = (counted[:, COPIES] / np.where(counted[:, ALLELES] > 0, counted[:, ALLELES], np.nan)).clip(0, 1)
    texts = locus_rows(Mapped(region.name, variants[own], effects, frequency, mapping, joint, explained))
    if mapper.options.write_covariance:
        figures = {"beta": effects[:, BETA], "standard_error": effects[:, ERROR], "dose_variance": dose_variance}
        figures |= {"n": counted[:, N], "copies": counted[:, COPIES], "alleles": counted[:, ALLELES]}
        texts.append(_stored(region.name, variants[own], evidence, figures, locus.trait_variance))
    is_cut = bool((held.places[1, own] != group).any()) and len(fit.outcomes[0].genetics.weights) > 0
    return Found(texts, int((~kept).sum()), is_cut, len(leads) == most)


def _stored(
    name: str, variants: pl.DataFrame, evidence: Evidence, figures: dict[str, NDArray], trait_variance: float
) -> bytes:
    about = {"name": name, "chromosome": variants["chromosome"][0], "trait_variance": trait_variance}
    about |= {"first": variants["position"].min(), "last": variants["position"].max()}
    arrays = {"score": evidence.score, "information": evidence.information, **figures}
    arrays = {key: values.astype("<f8") for key, values in arrays.items()}
    return covariance_record(about, variants, arrays | {"correlation": as_triangle(len(variants), evidence.linkage)})

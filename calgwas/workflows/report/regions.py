"""The stretch of genome that is drawn round each lead variant, and the genes in it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import chromosome_label
from calgwas.gwas.loci import LEAST_FLANK, places
from calgwas.io.tables.gene_models import Gene
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.runtime.record import Hit

NEAREST_GENE_BASES = 1_000_000
MARGIN = 50_000  # beyond the locus's last variant
UNMAPPED_FLANK = 250  # rows


class Region(NamedTuple):
    code: int
    low: int
    high: int

    @staticmethod
    def round(lead: Hit, genome: Genome) -> "Region":
        middle, flank = genome.position(lead), UNMAPPED_FLANK
        if genome.mapped:
            reach = max(middle - (lead.locus_start or middle), (lead.locus_end or middle) - middle)
            flank = max(reach + MARGIN, LEAST_FLANK)
        return Region(genome.codes[lead.chromosome], max(middle - flank, min(middle, 0)), middle + flank)


def peak_label(lead: Hit, gene: str) -> str:
    return gene or (lead.rsid if lead.rsid != "." else f"{lead.chromosome}:{lead.base_pair_location}")


def overlapping(regions: list[Region], code: NDArray, start: NDArray, end: NDArray | None = None) -> NDArray:
    """Which of these positions, or stretches, lie in any region."""
    codes, lows, highs = np.array(sorted([Region(-1, 0, 0), *regions]), np.int64).T
    before = np.searchsorted(places(codes, lows), places(code, start if end is None else end), "right") - 1
    return np.maximum.accumulate(places(codes, highs))[before] >= places(code, start)


@dataclass(frozen=True)
class GeneMap:
    """The genes on the run's chromosomes."""

    genes: list[Gene]
    code: NDArray
    start: NDArray
    end: NDArray
    coding: NDArray

    @staticmethod
    def of(genes: list[Gene], genome: Genome, n_autosomes: int) -> "GeneMap":
        """Annotations put the pseudo-autosomal genes on X."""
        codes: dict[str, list[int]] = {}
        for code, label in enumerate(genome.labels if genome.mapped else []):
            codes.setdefault("X" if label in ("XY", "PAR1", "PAR2") else label, []).append(code)
        names = {(gene.chromosome, gene.alias) for gene in genes}
        found = {
            both: [code for name in both for code in codes.get(chromosome_label(name, n_autosomes), [])]
            for both in names
        }
        placed = [(code, gene) for gene in genes for code in dict.fromkeys(found[gene.chromosome, gene.alias])]
        figures = np.array([(code, gene.start, gene.end, gene.coding) for code, gene in placed], np.int64)
        return GeneMap([gene for _, gene in placed], *figures.reshape(-1, 4).T.copy())

    def nearest(self, code: int, position: int) -> str:
        """Within 1 Mb, and a coding gene if there is one."""
        own = np.flatnonzero(self.code == code)
        distance = np.maximum(self.start[own] - position, position - self.end[own]).clip(0)
        own, distance = own[distance <= NEAREST_GENE_BASES], distance[distance <= NEAREST_GENE_BASES]
        return self.genes[own[np.lexsort((distance, -self.coding[own]))[0]]].name if len(own) else ""

    def for_the_page(self, regions: list[Region]) -> list[list[Any]]:
        """All in these regions, and the coding ones elsewhere, where a search may lead."""
        chosen = np.flatnonzero(overlapping(regions, self.code, self.start, self.end) | (self.coding == 1))
        return [[int(self.code[index]), *self.genes[index][1:5]] for index in chosen]

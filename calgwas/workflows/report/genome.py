"""The chromosomes, named, ordered and laid end to end, as a Manhattan plot has them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind, chromosome_label, kind_of
from calgwas.workflows.runtime.record import Hit
from calgwas.workflows.summary.stored import RunSummary

NARROWEST = 0.012  # of the genome: room for the name of MT
GAP = 0.004


@dataclass(frozen=True)
class Genome:
    """A chromosome's code is its place in `labels`. With no map, a variant's position is its row of the table."""

    labels: list[str]
    codes: dict[str, int]  # by the input's name, in the summary's order
    mapped: bool
    n_variants: int
    edges: NDArray  # (chromosomes + 1,) along the plot
    offsets: NDArray  # from a position to its place along the plot

    @staticmethod
    def of(summary: RunSummary) -> "Genome":
        n_autosomes, n_variants = summary.record.fit.autosomes, summary.record.variants.written
        label_of = {name: chromosome_label(name, n_autosomes) for name in summary.chromosomes}

        def rank(label: str) -> tuple[int, int]:
            return (0, int(label)) if label.isdecimal() else (1, kind_of(label, n_autosomes) or len(Kind))

        labels = sorted(dict.fromkeys(label_of.values()), key=rank)
        code_of = {label: code for code, label in enumerate(labels)}
        codes = {name: code_of[label] for name, label in label_of.items()}
        mapped = n_variants == 1 or any(len(some) and np.ptp(some["position"]) > 0 for some in summary.points)
        low, high = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
        for points in summary.points:
            code, position = _locate(points, codes, mapped, n_variants)
            np.minimum.at(low, code, position)
            np.maximum.at(high, code, position)
        low, high = np.where(low <= high, [low, high], 0)
        total = max((high - low).sum(), len(labels))
        room = total * min(1, 50 / len(labels))
        width = np.maximum(high - low + GAP * room, NARROWEST * room)
        edges = np.r_[0, np.cumsum(width)]
        return Genome(labels, codes, bool(mapped), n_variants, edges, edges[:-1] + (width - low - high) / 2)

    def label(self, name: str) -> str:
        return self.labels[self.codes[name]]

    def locate(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The codes and positions of a summary's points."""
        return _locate(points, self.codes, self.mapped, self.n_variants)

    def position(self, lead: Hit) -> int:
        return lead.base_pair_location if self.mapped else (lead.row or 0) + 1


def _locate(points: NDArray, codes: dict[str, int], mapped: bool, n_variants: int) -> tuple[NDArray, NDArray]:
    position = points["position"]
    if not mapped:
        position = np.cumsum(points["weight"], dtype=float) * n_variants / max(points["weight"].sum(dtype=float), 1)
    return np.array(list(codes.values()))[points["chromosome"]], np.rint(position).astype(np.int64)

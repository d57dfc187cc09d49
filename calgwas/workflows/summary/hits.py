"""The variants that the chunks' summaries name: each chunk's strongest, and all that may belong to a locus."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.workflows.runtime.record import Hit
from calgwas.workflows.summary.chunk import HIT, TOP_HITS, Summary, from_text

# A hit's fields, and what the summaries call them
NAMES = {
    "rsid": "id",
    "chromosome": "chromosome",
    "base_pair_location": "position",
    "effect_allele": "effect_allele",
    "other_allele": "other_allele",
}
FIGURES = {
    "beta": "beta",
    "standard_error": "standard_error",
    "effect_allele_frequency": "frequency",
    "neg_log_10_p_value": "score",
}


class Hits:
    """One trait's named variants, in all chunks."""

    def __init__(self, summaries: list[Summary], trait: int) -> None:
        found = [from_text(summary["traits"][trait]["hits"], HIT) for summary in summaries]
        self.summaries, self.figures = summaries, np.concatenate(found, dtype=HIT)
        self.chunk = np.repeat(np.arange(len(found)), [len(hits) for hits in found])
        self.places = [
            np.searchsorted(one["named"]["row"], hits["row"]) for one, hits in zip(summaries, found, strict=True)
        ]
        self.place = np.concatenate(self.places)

    def column(self, name: str, chosen: NDArray) -> list[Any]:
        cells = [summary["named"][name] for summary in self.summaries]
        return [
            cells[chunk][at] for chunk, at in zip(self.chunk[chosen].tolist(), self.place[chosen].tolist(), strict=True)
        ]

    def describe(self, chosen: NDArray) -> list[Hit]:
        fields = {field: self.column(name, chosen) for field, name in NAMES.items()}
        fields |= {field: self.figures[name][chosen].tolist() for field, name in FIGURES.items()}
        return [Hit(**dict(zip(fields, values, strict=True))) for values in zip(*fields.values(), strict=True)]

    def top(self) -> list[Hit]:
        return self.describe(np.argsort(-self.figures["score"], kind="stable")[:TOP_HITS])

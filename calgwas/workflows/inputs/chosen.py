"""Some of a dataset's variants, as a bit for each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Chosen:
    edges: NDArray  # where each of the dataset's batches starts, and where the last one ends
    bits: list[NDArray]  # packed, for each batch

    @cached_property
    def before(self) -> NDArray:
        """How many lie before each edge."""
        return np.cumsum([0, *(np.count_nonzero(np.unpackbits(bits)) for bits in self.bits)])

    def __len__(self) -> int:
        return int(self.before[-1])

    def between(self, start: int, stop: int) -> NDArray:
        """The rising indices of those from `start` up to `stop`."""
        found = [np.empty(0, np.int64)]
        for batch in range(np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)):
            first = int(self.edges[batch])
            low, high = max(start - first, 0), min(stop, self.edges[batch + 1]) - first
            flags = np.unpackbits(self.bits[batch][low // 8 : -(-high // 8)])[low % 8 :][: high - low]
            found.append(first + low + np.flatnonzero(flags.view(bool)))
        return np.concatenate(found)

    def among(self, indices: NDArray) -> NDArray:
        """Those of some rising indices."""
        batches = np.split(indices, np.searchsorted(indices, self.edges[1:-1]))
        found = [own[np.isin(own, self.between(own[0], own[-1] + 1))] for own in batches if len(own)]
        return np.concatenate([indices[:0], *found])

    def index_of(self, rank: int) -> int:
        """Of the one that has `rank` others before it. Past the last, it is the end of the dataset."""
        if rank >= len(self):
            return int(self.edges[-1])
        batch = int(np.searchsorted(self.before, rank, "right")) - 1
        return int(self.between(*self.edges[batch : batch + 2])[rank - self.before[batch]])

    def only(self, batches: NDArray) -> "Chosen":
        """`batches` has a flag for each."""
        return Chosen(self.edges, [bits * kept for bits, kept in zip(self.bits, batches, strict=True)])

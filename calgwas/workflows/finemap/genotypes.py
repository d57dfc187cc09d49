"""A task's genotypes, which fine-mapping passes over many times. What does not fit in memory is read again."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind
from calgwas.kernels.dosages import Rows
from calgwas.workflows.inputs.dataset import Block
from calgwas.workflows.scan.contexts import Context, first_alike, read_passing, usual_context
from calgwas.workflows.scan.scanner import Scanner


class Held:
    """The variants that pass the filters. They are known by their places among those."""

    def __init__(self, scanner: Scanner, blocks: list[Block], places: NDArray, room: float) -> None:
        """places: (3, variants) the codes of each one's chromosome, group and kind."""
        self.scanner, self.pieces, passed, first = scanner, list[tuple[Block, Kind, Rows | None]](), [], 0
        self.n_packed = {block.fileset: block.calls.n_samples for block in blocks}
        for block in blocks:
            kinds = places[2, first : first + len(block.rows)]
            for own in np.split(np.arange(len(kinds)), np.flatnonzero(np.diff(kinds)) + 1):
                some, kind = Block(block.calls, block.fileset, block.first, block.rows[own]), Kind(kinds[own[0]])
                passing, rows = read_passing(scanner, some, kind)
                room -= rows.dosages.nbytes * 9 / 8 if rows.has_dosages else rows.packed.nbytes
                if passing.any():
                    some = Block(block.calls, block.fileset, block.first, some.rows[passing])
                    self.pieces.append((some, kind, rows if room >= 0 else None))
                passed.append(passing)
            first += len(kinds)
        self.passing, sizes = np.concatenate(passed), [len(block.rows) for block, _, _ in self.pieces]
        self.edges, self.places = np.cumsum([0, *sizes]), places[:, self.passing]
        self.indices = np.concatenate([block.variants for block in blocks])[self.passing]
        alike = dict(zip(self.n_packed, first_alike(self.n_packed.items(), scanner.positions), strict=True))
        self.filesets = np.repeat([alike[block.fileset] for block, _, _ in self.pieces], sizes).astype(np.int64)

    def context(self, variants: NDArray) -> tuple[Context, NDArray]:
        return usual_context(self.filesets[variants], *self.places[1:, variants])

    def read(self, variants: NDArray) -> Iterator[Rows]:
        """They rise."""
        cuts = np.searchsorted(variants, self.edges)
        for index in np.flatnonzero(np.diff(cuts)).tolist():
            (block, kind, rows), own = self.pieces[index], variants[cuts[index] : cuts[index + 1]] - self.edges[index]
            if rows is None:
                yield read_passing(self.scanner, Block(block.calls, block.fileset, block.first, block.rows[own]), kind)[
                    1
                ]
            else:
                yield rows.take(slice(own[0], own[-1] + 1) if own[-1] - own[0] + 1 == len(own) else own)

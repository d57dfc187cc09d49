"""The panel's blocks, held packed by the runner or on disk, and the kinship that they make."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.kinship import (
    PanelBlock,
    block_product,
    block_scores,
    block_signature,
    block_triangle,
    common_block,
    make_block,
    prune_block,
)
from calgwas.gwas.probes import PanelVariant
from calgwas.io.scratch import ScratchRows
from calgwas.kernels.lookup import from_batches, to_batches
from calgwas.kernels.packed import ONE, row_bytes, sample_mask, select_samples, unpack
from calgwas.kernels.vectors import aligned_empty
from calgwas.workflows.inputs.dataset import Block, Dataset
from calgwas.workflows.runtime.scheduler import Runner

BLOCK_VARIANTS = 4096
FEWEST_BLOCK_VARIANTS = 512
BLOCK_BYTES = 1 << 24
FETCHED_AT_ONCE = 16


@dataclass(frozen=True)
class Kinship:
    """See `components.Kinship`. Blocks depend on the panel alone and add up in order."""

    runner: Runner
    blocks: list[PanelBlock]  # handles
    block_group: NDArray
    block_sizes: NDArray
    n_samples: int

    def __len__(self) -> int:
        return int(self.block_sizes.sum())

    @property
    def group_sizes(self) -> NDArray:
        return np.bincount(self.block_group, self.block_sizes).astype(np.int64)

    def _products(self, vectors: NDArray, left_out: NDArray) -> Iterator[NDArray]:
        batches = to_batches(vectors - vectors.mean(axis=1, keepdims=True), 4 * row_bytes(self.n_samples))
        shared = self.runner.share(batches)
        tasks = zip(self.blocks, self.block_group, strict=True)
        return self.runner.map(block_product, ((block, shared, left_out != group) for block, group in tasks))

    def _vectors(self, batches: NDArray, count: int) -> NDArray:
        vectors = from_batches(batches, count, self.n_samples)
        return vectors - vectors.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)

    def times(self, vectors: NDArray, left_out: NDArray | None = None) -> NDArray:
        sizes = np.r_[self.group_sizes, 0]
        left_out = np.full(len(vectors), len(sizes) - 1) if left_out is None else left_out
        products = self._products(vectors, left_out)
        total = next(products).copy()
        for product in products:
            total += product
        return self._vectors(total, len(vectors)) / (sizes.sum() - sizes[left_out, None]).astype(np.float32)

    def shares(self, vectors: NDArray, count: int | None = None) -> NDArray:
        shares = np.zeros((count or len(self.group_sizes), len(vectors), self.n_samples), np.float32)
        for group, product in zip(self.block_group, self._products(vectors, np.full(len(vectors), -1)), strict=True):
            shares[group % len(shares)] += self._vectors(product, len(vectors))
        shares /= np.float32(len(self))
        return shares

    def halves(self) -> "list[Kinship]":
        ends = np.cumsum(self.group_sizes)
        earlier = self.block_group <= np.abs(ends - ends[-1] / 2).argmin()
        halves = [self._only(np.flatnonzero(earlier == side)) for side in (True, False)]
        return halves if all(map(len, halves)) else []

    def _only(self, chosen: NDArray) -> "Kinship":
        blocks = [self.blocks[index] for index in chosen]
        return replace(self, blocks=blocks, block_group=self.block_group[chosen], block_sizes=self.block_sizes[chosen])

    def signatures(self) -> NDArray:
        """(samples,) A number that looks random, and hardly changes as other samples or variants come and go."""
        return np.sum(
            list(self.runner.map(block_signature, [(block, self.n_samples) for block in self.blocks])), axis=0
        )

    def triangles(self, at_once: int) -> NDArray:
        """Each group's share of the kinship itself: (groups, its lower triangle)."""
        shares = np.zeros((len(self.group_sizes), self.n_samples * (self.n_samples + 1) // 2), np.float32)
        for start in range(0, len(self.blocks), at_once):
            tasks = [(block, self.n_samples) for block in self.blocks[start : start + at_once]]
            for group, triangle in zip(self.block_group[start:], self.runner.map(block_triangle, tasks), strict=False):
                shares[group] += triangle
        shares /= np.float32(len(self))
        return shares

    @cached_property
    def scales(self) -> NDArray:
        return np.concatenate(list(self.runner.map(PanelBlock.scales, [(block,) for block in self.blocks])))

    def scores(self, vectors: NDArray) -> NDArray:
        batches = to_batches(vectors - vectors.mean(axis=1, keepdims=True), 4 * row_bytes(self.n_samples))
        shared = self.runner.share(batches)
        return np.hstack(list(self.runner.map(block_scores, ((block, shared, len(vectors)) for block in self.blocks))))

    def rows(self, places: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The groups, the positions and the packed rows of these places in the panel."""
        ends = np.cumsum(self.block_sizes)
        block_of = np.searchsorted(ends, places, "right")
        indices, wanted = places - (ends - self.block_sizes)[block_of], np.unique(block_of)
        positions = np.empty(len(places), np.int64)
        packed = np.empty((len(places), row_bytes(self.n_samples)), np.uint8)
        tasks = [(self.blocks[block], indices[block_of == block]) for block in wanted]
        for block, found in zip(wanted, self.runner.map(PanelBlock.take, tasks), strict=True):
            positions[block_of == block], packed[block_of == block] = found
        return self.block_group[block_of], positions, packed

    def copies(self, places: NDArray) -> tuple[NDArray, NDArray]:
        groups, _, packed = self.rows(places)
        return groups, unpack(packed, self.n_samples)

    def common(self) -> "Kinship":
        return self._narrowed(common_block)

    def pruned(self) -> "Kinship":
        return self._narrowed(partial(prune_block, n_samples=self.n_samples))

    def _narrowed(self, narrow: Callable[[PanelBlock], PanelBlock]) -> "Kinship":
        blocks = self.runner.hold(narrow, [(block,) for block in self.blocks])
        sizes = np.array(list(self.runner.map(len, [(block,) for block in blocks])))
        return replace(self, blocks=blocks, block_sizes=sizes)

    def variants(self, places: NDArray) -> Iterator[PanelVariant]:
        """They are fetched a few at a time, as they are needed."""
        for start in range(0, len(places), FETCHED_AT_ONCE):
            groups, positions, packed = self.rows(places[start : start + FETCHED_AT_ONCE])
            yield from map(PanelVariant, groups.tolist(), positions.tolist(), packed[:, None])


def block_variants(n_samples: int) -> int:
    return int(np.clip(BLOCK_BYTES // row_bytes(n_samples), FEWEST_BLOCK_VARIANTS, BLOCK_VARIANTS))


def load_kinship(
    dataset: Dataset, panel: NDArray, group_of: NDArray, positions: list[NDArray], folder: Path | None, runner: Runner
) -> Kinship:
    """With a `folder`, the blocks are kept there, and read each time that they are used."""
    most = block_variants(len(positions[0]))
    pieces = [
        (group, piece)
        for group in np.unique(group_of[panel])
        for members in [panel[group_of[panel] == group]]
        for piece in np.array_split(members, -(-len(members) // most))
    ]
    sizes, shared = np.array([len(piece) for _, piece in pieces]), runner.share(positions)
    starts = (np.cumsum(sizes) - sizes).tolist()
    bases = dataset.variants["position"].to_numpy()
    tasks = [
        (dataset.blocks(piece), bases[piece], shared, start, folder)
        for (_, piece), start in zip(pieces, starts, strict=True)
    ]
    return Kinship(
        runner, runner.hold(_load_block, tasks), np.array([group for group, _ in pieces]), sizes, len(positions[0])
    )


def _load_block(
    blocks: list[Block], bases: NDArray, positions: list[NDArray], first_place: int, folder: Path | None
) -> PanelBlock:
    n_samples, done = len(positions[0]), 0
    packed = aligned_empty((sum(len(block.rows) for block in blocks), row_bytes(n_samples)), np.uint8)
    for block in blocks:
        found, rows = positions[block.fileset], packed[done : done + len(block.rows)]
        everyone = np.array_equal(found, np.arange(block.calls.n_samples))
        rows[:] = block.read().packed if everyone else select_samples(block.read().packed, found.clip(0))
        if (found < 0).any():  # a sample that the fileset lacks gets missing calls
            words, absent = rows.view(np.uint64), sample_mask(np.flatnonzero(found < 0), n_samples)
            words[:] = words & ~(absent << ONE) | absent
        done += len(block.rows)
    made = make_block(packed, bases, n_samples, first_place)
    return made if folder is None else replace(made, packed=ScratchRows.write(folder / f"panel-{first_place}", packed))

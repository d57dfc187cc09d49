"""Taking untested samples out of a mixed model of separate families, so that they no longer predict their relatives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.relatives.families import family_blocks, family_of
from calgwas.gwas.relatives.pairs import Pairs

SMALLEST_DIAGONAL = 1e-6  # that a sample keeps once it is out


@dataclass(frozen=True)
class FamilyMatrix:
    """A symmetric matrix that ties only the members of a family."""

    diagonal: NDArray  # (the fit's samples,)
    correlations: NDArray  # (links,)

    def blocks(self, members: NDArray, places: NDArray, corners: tuple[NDArray, NDArray]) -> NDArray:
        blocks, roots = np.tile(np.eye(members.shape[1]), (len(members), 1, 1)), np.sqrt(self.diagonal[members])
        blocks[:, corners[0], corners[1]] = blocks[:, corners[1], corners[0]] = self.correlations[places]
        return blocks * roots[:, :, None] * roots[:, None]

    def put(self, blocks: NDArray, members: NDArray, places: NDArray, corners: tuple[NDArray, NDArray]) -> None:
        self.diagonal[members] = diagonal = np.maximum(blocks.diagonal(axis1=1, axis2=2), SMALLEST_DIAGONAL)
        roots = np.sqrt(diagonal[:, corners[0]] * diagonal[:, corners[1]])
        self.correlations[places] = blocks[:, corners[0], corners[1]] / roots


def take_out(
    untested: NDArray, links: Pairs, residual: NDArray, precision: FamilyMatrix, covariance: FamilyMatrix
) -> None:
    """In place. Each untested sample becomes a fixed effect: P turns into its Schur complement, family by family."""
    for block in family_blocks(links, family_of(links, len(untested))):
        members, whole = block[0], precision.blocks(*block)
        gone, identity = untested[members], np.eye(members.shape[1])
        among_them = np.where(gone[:, :, None] & gone[:, None], whole, identity)
        turn = identity - whole * gone[:, None] @ np.linalg.inv(among_them)
        residual[members] = (turn @ residual[members][..., None])[..., 0]
        precision.put(turn @ whole, *block)
        covariance.put(turn @ covariance.blocks(*block) @ turn.swapaxes(1, 2), *block)

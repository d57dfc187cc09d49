"""One locus's pooled evidence. Cohorts' log likelihoods add, so their scores and their matrices do."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.finemap.susie import Evidence


class Piece(NamedTuple):
    """A cohort's evidence on some of the locus's variants, for their own effect alleles."""

    variants: NDArray  # rising
    sign: NDArray  # -1 where it counts the variant's other allele
    score: NDArray
    information: NDArray
    linkage: Callable[[NDArray], NDArray]  # some rows, by their places in `variants`


def pool_evidence(pieces: Sequence[Piece], count: int) -> Evidence:
    score, information = np.zeros((2, count))
    for piece in pieces:
        score[piece.variants] += piece.sign * piece.score
        information[piece.variants] += piece.information
    inverse = np.divide(1, np.sqrt(information), np.zeros(count), where=information > 0)

    def linkage(some: NDArray) -> NDArray:
        rows = np.zeros((len(some), count), np.float32)
        for piece in pieces:
            scale = (piece.sign * np.sqrt(piece.information) * inverse[piece.variants]).astype(np.float32)
            own = np.flatnonzero(np.isin(some, piece.variants))
            places = np.searchsorted(piece.variants, some[own])
            rows[np.ix_(own, piece.variants)] += piece.linkage(places) * scale * scale[places, None]
        return rows

    return Evidence(score, information, linkage)

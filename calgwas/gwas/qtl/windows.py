"""A trait's window: how far a variant is from the trait, and the false discovery rate among the traits."""

import numpy as np
from numpy.typing import NDArray

FALSE_DISCOVERIES = 0.05


def distances(position: NDArray, start: NDArray, end: NDArray) -> NDArray:
    """From the nearer end of each trait, with both ends in it: negative before it, and 0 within."""
    return position - np.clip(position, start, end)


def q_values(p: NDArray) -> NDArray:
    """Benjamini and Hochberg's: the least false discovery rate at which each would be found."""
    order, q = np.argsort(p)[::-1], np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q

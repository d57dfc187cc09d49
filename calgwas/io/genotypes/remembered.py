"""Calls that are slow to parse and few enough to hold, for a run that reads them several times."""

from threading import Lock

import numpy as np
from numpy.typing import NDArray

from calgwas.io.genotypes.fileset import Calls, row_length


class RememberedCalls:
    """Each chunk is read once. They stay in this process."""

    def __init__(self, calls: Calls, n_variants: int) -> None:
        self.calls, self.n_samples, self.chunk, self.dtype = calls, calls.n_samples, calls.chunk, calls.dtype
        self.rows = np.empty((n_variants, row_length(calls.n_samples, calls.dtype)), calls.dtype)
        self.unread = {start: Lock() for start in range(0, n_variants, calls.chunk)}

    def read(self, start: int, stop: int, out: NDArray) -> None:
        for first in range(start - start % self.chunk, stop, self.chunk):
            if lock := self.unread.get(first):
                with lock:
                    if first in self.unread:
                        rows = self.rows[first : first + self.chunk]
                        self.calls.read(first, first + len(rows), rows)
                        del self.unread[first]
        out[:] = self.rows[start:stop]

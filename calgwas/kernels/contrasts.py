"""Doses less their fitted values, for products between variants. A missing call gets 0."""

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, Rows
from calgwas.kernels.packed import MISSING


def subtract_from_doses(rows: Rows, position: Array, fitted: Array) -> Array:
    """fitted: (variants, samples), which it overwrites. `position` is each sample's place in the file."""
    if rows.has_dosages:
        _from_dosages(np.ascontiguousarray(rows.dosages), position.astype(np.uint32), fitted)
    else:
        _from_calls(np.ascontiguousarray(rows.packed).view(np.uint32), position.astype(np.uint32), fitted)
    return fitted


@kernel
def _from_dosages(dosages: Array, places: Array, fitted: Array) -> None:
    for variant in range(len(fitted)):
        row, out = dosages[variant], fitted[variant]
        for sample in range(len(out)):
            dosage = np.float32(row[places[sample]])
            out[sample] = (dosage * np.float32(1 / PER_COPY) - out[sample]) * np.float32(
                dosage != np.float32(NO_DOSAGE)
            )


@kernel
def _from_calls(words: Array, places: Array, fitted: Array) -> None:
    one, three = np.uint32(1), np.uint32(3)
    for variant in range(len(fitted)):
        row, out = words[variant], fitted[variant]
        for sample in range(len(out)):  # in 32 bits and with no branch, so that it vectorises
            place = places[sample]
            code = np.uint32(row[place >> np.uint32(4)] >> (np.uint32(place << one) & np.uint32(31))) & three
            copies = np.float32(np.int32(2) - np.int32(code & one) - np.int32(code >> one))
            out[sample] = (copies - out[sample]) * np.float32(code != MISSING)

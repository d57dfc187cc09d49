"""Doses less their fitted values, for products between variants. A missing call gets 0."""

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, Rows
from calgwas.kernels.packed import unpack


def subtract_from_doses(rows: Rows, position: Array, fitted: Array) -> Array:
    """fitted: (variants, samples), which it overwrites. `position` is each sample's place in the file."""
    places = position.astype(np.uint32)
    if rows.has_dosages:
        _subtract(np.ascontiguousarray(rows.dosages), NO_DOSAGE, 1 / PER_COPY, places, fitted)
    else:
        _subtract(unpack(rows.packed, 4 * rows.packed.shape[1]), -1, 1.0, places, fitted)
    return fitted


@kernel
def _subtract(stored: Array, missing: int, unit: float, places: Array, fitted: Array) -> None:
    no_call, scale = np.float32(missing), np.float32(unit)
    for variant in range(len(fitted)):
        row, out = stored[variant], fitted[variant]
        for sample in range(len(out)):
            value = np.float32(row[places[sample]])
            out[sample] = (value * scale - out[sample]) * np.float32(value != no_call)

"""Probes: panel variants put through the scan's own propensity and calibration."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.design import arrange_cells, make_setting
from calgwas.gwas.fit import Fit
from calgwas.gwas.outcome import Probe
from calgwas.gwas.scan import contrast_of


def make_probes(fit: Fit, measured: NDArray, variants: Iterable[tuple[int, NDArray]]) -> Iterator[Probe]:
    """`variants` are groups and packed rows over the fit's samples. The fit needs no outcomes yet."""
    for group, packed in variants:
        cells = arrange_cells(fit, measured, group, Kind.AUTOSOME)
        setting = make_setting(fit, [], cells, group, np.arange(len(measured)), len(measured))
        if (contrast := contrast_of(packed, setting, fit.method)) is not None:
            yield Probe(group, *contrast)

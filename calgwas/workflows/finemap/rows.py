"""A locus's rows of the two tables."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.finemap.susie import Mapping
from calgwas.io.results.table import NOT_CONVERGED, OF_SIGNALS, SMALLEST_P, STATUSES, as_cell, finemap_columns
from calgwas.kernels.scan.layout import BETA, COLLINEAR, ERROR, LOG_P, STATUS, TESTED
from calgwas.kernels.text import NO_WHOLE
from calgwas.workflows.scan.rows import Figures, RowWriter

WORDS = (*STATUSES, NOT_CONVERGED)


class Mapped(NamedTuple):
    name: str
    variants: pl.DataFrame
    effects: NDArray  # (variants, 5) of each alone, as the scan's kernel gives them
    frequency: NDArray
    mapping: Mapping
    joint: NDArray  # (sets, 5) of each lead, given the others
    explained: NDArray  # (sets,)


def locus_rows(locus: Mapped) -> list[bytes]:
    """Of its variants, and of its signals."""
    mapping, name = locus.mapping, as_cell(locus.name).encode()
    inclusion, signal, leads = mapping.inclusion, mapping.signal, mapping.leads
    status, own = locus.effects[:, STATUS].astype(np.uint8), TESTED if mapping.converged else WORDS.index(NOT_CONVERGED)
    status = np.where(status == TESTED, np.where(np.isnan(inclusion), COLLINEAR, own), status).astype(np.uint8)
    figures = _figures(locus.effects, locus.frequency) | {"pip": inclusion, "status": status}
    figures |= {f"lbf_{1 + index}": row for index, row in enumerate(mapping.log_factors)}
    names = finemap_columns(len(mapping.shares))[1:]
    lines = _lines(locus.variants, names, figures | {"signal": np.where(signal > 0, signal, NO_WHOLE)})
    figures = _figures(locus.joint, locus.frequency[leads]) | {
        "set_size": np.array([len(one.members) for one in mapping.sets], np.int64),
        "purity": np.array([one.purity for one in mapping.sets]).round(4),
        "variance_explained": locus.explained,
        "status": status[leads],
    }
    signals = _lines(locus.variants[leads], OF_SIGNALS[2:], figures) if len(leads) else []
    return [
        b"".join(b"%b\t%b\n" % (name, line) for line in lines),
        b"".join(b"%b\t%d\t%b\n" % (name, number, line) for number, line in enumerate(signals, 1)),
    ]


def _figures(effects: NDArray, frequency: NDArray) -> Figures:
    return {
        "beta": effects[:, BETA],
        "standard_error": effects[:, ERROR],
        "effect_allele_frequency": frequency,
        "p_value": np.maximum(np.exp(effects[:, LOG_P]), SMALLEST_P),
    }


def _lines(variants: pl.DataFrame, names: tuple[str, ...], figures: Figures) -> list[bytes]:
    return RowWriter(variants, names).pairs(np.arange(len(variants)), figures, WORDS).text.tobytes().split(b"\n")[:-1]

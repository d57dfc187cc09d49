"""The loci of a pooled table. No cohort's table has linkage, so they are found by distance."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.loci import clump_by_distance, places
from calgwas.io.associations.rows import LAST_POSITION
from calgwas.io.results.table import OF_POOLED, TEXT, header
from calgwas.workflows.meta.task import Hits
from calgwas.workflows.runtime.record import Forest, Hit, LocusRules
from calgwas.workflows.summary.chunk import TOP_HITS
from calgwas.workflows.summary.hits import FIGURES, NAMES
from calgwas.workflows.summary.loci import MOST_LINKED_LOCI, MOST_LOCI, lines_at, loci_table, with_extents


def find_loci(table: Path, hits: Hits, rules: LocusRules) -> tuple[list[Hit], bytes, list[Forest]]:
    """The leads, their table, and the strongest ones' forest plots."""
    hits = Hits(*(one[hits.score >= rules.member_score] for one in hits))
    place = places(hits.place >> 32, position := hits.place & LAST_POSITION)
    found, lead_of = clump_by_distance(place, hits.score, -math.log10(rules.lead_p), rules.bases, MOST_LOCI)
    lines = lines_at(table, hits.start[found].tolist())
    leads = with_extents(list(map(_hit, lines)), found, lead_of, position, hits.row)
    forests = list(map(_forest, lines[:MOST_LINKED_LOCI], hits.effects[found]))
    return leads, loci_table(header(OF_POOLED)[:-1], lines, leads), forests


def top_hits(table: Path, hits: Hits) -> list[Hit]:
    return list(map(_hit, lines_at(table, hits.start[np.argsort(-hits.score, kind="stable")[:TOP_HITS]].tolist())))


def _cells(line: bytes) -> dict:
    cells = zip(OF_POOLED, line.decode().split("\t"), strict=True)
    return {name: cell if name in TEXT else None if cell == "NA" else float(cell) for name, cell in cells}


def _hit(line: bytes) -> Hit:
    cells = _cells(line)
    cells["base_pair_location"] = int(cells["base_pair_location"])
    return Hit(**{name: cells[name] for name in (*NAMES, *FIGURES)})


def _forest(line: bytes, effects: NDArray) -> Forest:
    cells = _cells(line)
    own = [
        None if math.isnan(beta) else (float(f"{beta:.4g}"), float(f"{error:.4g}")) for beta, error in effects.tolist()
    ]
    random = cells["beta_random"], cells["standard_error_random"]
    return Forest(own, random, cells["p_value_heterogeneity"], cells["i_squared"])

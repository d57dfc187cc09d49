"""One trait's data for the page's script: the points of its plots, thinned to fit its share of the page."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.loci import places
from calgwas.workflows.report.excerpt import LARGEST_POWER, SCORE, Sampling
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.quantiles import confidence_band, qq_curves
from calgwas.workflows.report.regions import Region
from calgwas.workflows.report.thinning import thin
from calgwas.workflows.runtime.record import Hit

# For the whole page. The traits share them.
POINTS = 100_000
REGION_POINTS = 60_000
QQ_POINTS = 15_000
MOST_POINTS = 40_000  # for one trait
FEWEST_IN_REGION, MOST_IN_REGION = 12, 3000
MOST_ON_CURVE = 1000
CANDIDATES = 4  # variants that are read for each that is drawn
SMALL_CHROMOSOME = 20  # points
MOST_SMALL_CHROMOSOMES = 30
ON_SMALL_CHROMOSOME = 20
PLACES_ALONG = 1 << 18  # to which an unnamed point's position is rounded
LONGEST_NAME = 60
LONGEST_ALLELE = 12


def shortened(text: str, most: int = LONGEST_ALLELE) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


@dataclass(frozen=True)
class Drawing:
    """It draws variants of the table. The summary's points, which have no names, stand in if that cannot be read."""

    genome: Genome
    points: NDArray
    leads: list[Hit]
    n_traits: int  # that share the page

    @cached_property
    def regions(self) -> list[Region]:
        return [Region.round(lead, self.genome) for lead in self.leads]

    @cached_property
    def small_chromosomes(self) -> list[Region]:
        """Such as MT, which a large scan's sample of points may miss."""
        counts = np.bincount(self.genome.locate(self.points)[0], minlength=len(self.genome.labels))
        small = np.flatnonzero(counts < SMALL_CHROMOSOME)[:MOST_SMALL_CHROMOSOMES]
        return [Region(int(code), 0, 1 << 36) for code in small]

    @property
    def room(self) -> int:
        return min(POINTS // self.n_traits, MOST_POINTS)

    @cached_property
    def sampling(self) -> Sampling:
        """The most generous that takes no more of the table than is worth thinning."""
        score, weight = self.points["score"], self.points["weight"]
        tried = (Sampling(0.5**halvings, self.room / self.genome.n_variants) for halvings in range(LARGEST_POWER * 3))
        return next((one for one in tried if one.chances(score) @ weight <= CANDIDATES * self.room), Sampling(1e-300))

    def data(self, variants: pl.DataFrame, links: NDArray | None, has_table: bool) -> dict[str, Any]:
        """`variants` are an excerpt's, or else the leads alone."""
        points = self.points[:0] if has_table else self.points
        (code, position), score = self.genome.locate(points), points["score"]
        variants = self._thinned(variants) if has_table else variants
        kept = thin(self.genome.offsets[code] + position, score, self.room)
        unit = max(1, int(self.genome.edges[-1] / PLACES_ALONG))
        index_of = {row: index for index, row in enumerate(variants["row"])}
        loci = [
            {
                "lead": index_of[lead.row] if has_table else rank,
                "low": region.low,
                "high": region.high,
                "linkage": _linkage(links, rank, index_of) if has_table and links is not None else None,
            }
            for rank, (lead, region) in enumerate(zip(self.leads, self.regions, strict=True))
        ]
        unnamed = _columns(code[kept], position[kept], score[kept], unit, 0.02)
        return {"points": unnamed, "variants": _named(variants), "loci": loci, "qq": self._qq()}

    def _thinned(self, variants: pl.DataFrame) -> pl.DataFrame:
        """A stronger locus gets more of the room."""
        variants = variants.sort("code", "position", "row")
        code, position, score = (variants[name].to_numpy() for name in ("code", "position", SCORE))
        kept, ordered = np.isin(variants["row"], [lead.row or 0 for lead in self.leads]), places(code, position)
        kept[thin(self.genome.offsets[code] + position, score, self.room)] = True
        weights = 1 / (np.arange(len(self.leads)) + 5)
        room = REGION_POINTS / self.n_traits * weights / weights.sum()
        small = self.small_chromosomes
        shares = [*room.clip(FEWEST_IN_REGION, MOST_IN_REGION), *[ON_SMALL_CHROMOSOME] * len(small)]
        for (own, low, high), most in zip(self.regions + small, shares, strict=True):
            start, end = np.searchsorted(ordered, places(np.array(own), np.array([low, high + 1])))
            kept[start + thin(position[start:end], score[start:end], int(most))] = True
        return variants.filter(kept)

    def _qq(self) -> list[dict[str, Any]]:
        drawn = []
        for curve in qq_curves(self.points):
            kept = thin(curve.expected, curve.observed, min(QQ_POINTS // self.n_traits, MOST_ON_CURVE))
            expected, observed = (values[kept].astype(float).round(2).tolist() for values in curve[1:])
            drawn.append({"label": curve.label, "place": curve.place, "expected": expected, "observed": observed})
            drawn[-1]["band"] = confidence_band(curve).round(2).tolist()
        return drawn


def _linkage(links: NDArray, locus: int, index_of: dict[int, int]) -> list[tuple[int, float]]:
    own = links[links["locus"] == locus]
    pairs = zip(own["row"].tolist(), own["r2"].astype(float).round(2).tolist(), strict=True)
    return [(index_of[row], r2) for row, r2 in pairs if row in index_of]


def _columns(code: NDArray, position: NDArray, score: NDArray, position_unit: int, score_unit: float) -> dict[str, Any]:
    """Small whole numbers, which gzip packs well."""
    return {
        "chromosome": code.tolist(),
        "steps": np.diff(np.rint(position / position_unit).astype(np.int64), prepend=0).tolist(),
        "scores": np.rint(score.astype(float) / score_unit).astype(np.int64).tolist(),
        "position_unit": position_unit,
        "score_unit": score_unit,
    }


def _named(variants: pl.DataFrame) -> dict[str, Any]:
    code, position, score = (variants[name].to_numpy() for name in ("code", "position", SCORE))
    alleles = variants.select("effect_allele", "other_allele").fill_null("").iter_rows()
    return _columns(code, position, score, 1, 0.001) | {
        "name": [shortened(name or "", LONGEST_NAME) for name in variants["rsid"]],
        "alleles": ["/".join(map(shortened, pair)) for pair in alleles],
        "beta": variants["beta"].round_sig_figs(3).to_list(),
        "error": variants["standard_error"].round_sig_figs(3).to_list(),
    }

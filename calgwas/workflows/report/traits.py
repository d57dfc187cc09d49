"""Each trait's part of the page, from the summary and from its table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.traits import CODED_0_1, CODED_1_2
from calgwas.workflows.report.drawing import Drawing
from calgwas.workflows.report.effects import EffectKind, effect_kind
from calgwas.workflows.report.excerpt import Excerpt, Sampling, Table, changed, leads_alone, read_excerpt
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.quantiles import FREQUENCY_BANDS
from calgwas.workflows.report.regions import GeneMap, Region, peak_label
from calgwas.workflows.report.thinning import fair_shares
from calgwas.workflows.report.verdicts import Expected, Verdict, expected_inflation, judge_inflation
from calgwas.workflows.runtime.record import CredibleSet, Hit, TraitRecord
from calgwas.workflows.summary.loci import MOST_LINKED_LOCI
from calgwas.workflows.summary.stored import RunSummary
from calgwas.workflows.summary.whole_run import inflation

MOST_TRAITS = 150  # that have plots
LOCI = 2000  # on the whole page
EFFECTS = 40_000
MOST_SETS = 300  # of a trait
UNTESTED = {
    "all_missing": "no sample has a call",
    "monomorphic": "all samples have the same dose",
    "no_overlap": "ancestry predicts the dose perfectly",
    "collinear": "the covariates predict the dose perfectly",
    "too_rare": "the rarer allele has less than one copy",
}
EARLIER_READINGS = {  # as the first release's fits have them
    "case/control (1 control, 2 case, 0 missing)": CODED_1_2,
    "case/control (0 control, 1 case)": CODED_0_1,
}


class Band(NamedTuple):
    label: str
    variants: int
    inflation: float | None
    verdict: Verdict


@dataclass
class TraitView:
    index: int
    name: str
    record: TraitRecord
    n_loci: int
    significant: int
    expected: Expected
    loci: list[tuple[Hit, str]] = field(default_factory=list)  # those on the page, and their nearest genes
    bands: list[Band] = field(default_factory=list)
    data: dict[str, Any] | None = None  # for the script. A trait without plots has none.

    @property
    def anchor(self) -> str:
        return f"trait{self.index + 1}"

    @property
    def effect(self) -> EffectKind:
        return effect_kind(self.record)

    @property
    def reading(self) -> str:
        return EARLIER_READINGS.get(self.record.reading, self.record.reading)

    @property
    def accuracy(self) -> float | None:
        return None if self.record.accuracy is None else max(self.record.accuracy, 0)

    @property
    def inflation(self) -> float | None:
        return self.record.genomic_inflation or None

    @property
    def verdict(self) -> Verdict:
        return judge_inflation(self.inflation, self.record.status["ok"], self.expected)

    @property
    def sets(self) -> list[CredibleSet]:
        """The strongest credible sets."""
        sets = self.record.signals.sets if self.record.signals else []
        return sorted(sets, key=lambda one: one.p_value or 1)[:MOST_SETS]

    @property
    def untested(self) -> dict[str, int]:
        return {UNTESTED.get(key, key): count for key, count in self.record.status.items() if count and key != "ok"}


class Effects:
    """Each lead's effect in the traits where it is strongest. Its own comes first."""

    def __init__(self, leads: list[Hit], owners: list[int], n_traits: int) -> None:
        self.leads, self.owners = leads, np.array(owners)
        self.most = min(n_traits, EFFECTS // max(len(leads), 1))
        self.others = np.full((len(leads), self.most - 1, 4), -1.0)  # the trait, beta, its error and the score

    def add(self, trait: int, at_leads: NDArray) -> None:
        if self.most > 1:
            leads, weakest = np.arange(len(at_leads)), self.others[..., 3].argmin(axis=1)
            better = (at_leads[:, 2] > self.others[leads, weakest, 3]) & (self.owners != trait)
            self.others[leads[better], weakest[better]] = np.insert(at_leads[better], 0, trait, axis=1)

    def of(self, index: int) -> list[list[float]]:
        lead, others = self.leads[index], self.others[index]
        rows = [[self.owners[index], lead.beta, lead.standard_error, lead.neg_log_10_p_value]]
        rows += [row for row in others[np.argsort(-others[:, 3])].tolist() if row[0] >= 0]
        return [
            [int(trait), float(f"{beta:.4g}"), float(f"{error:.4g}"), round(score, 3)]
            for trait, beta, error, score in rows
        ]


class Views(NamedTuple):
    traits: list[TraitView]
    regions: list[Region]
    effects_shown: int
    problems: list[str]  # with tables


def view_traits(summary: RunSummary, tables: Sequence[Table] | None, genome: Genome, genes: GeneMap | None) -> Views:
    """With no tables, the summary alone is drawn."""
    run, views = summary.record, []
    for index, ((name, record), loci) in enumerate(zip(run.traits.items(), summary.loci, strict=True)):
        significant = sum(lead.neg_log_10_p_value > run.loci.significant_score for lead in loci)
        views.append(TraitView(index, name, record, len(loci), significant, expected_inflation(record, run.fit)))
    drawings, problems = _plan(summary, genome), []
    leads = [lead for drawing in drawings.values() for lead in drawing.leads]
    effects = Effects(leads, [index for index, drawing in drawings.items() for _ in drawing.leads], len(views))
    for view in views:
        drawing, excerpt = drawings.get(view.index), None
        try:
            if tables is not None:
                excerpt = read_drawn(tables[view.index], genome, drawing, leads)
                effects.add(view.index, excerpt.at_leads)
        except CalgwasError as error:
            problems.append(str(error))
        if drawing:
            _fill(view, drawing, excerpt, summary.links[view.index], genes)
    for index, locus in enumerate(locus for view in views if view.data for locus in view.data["loci"]):
        locus["effects"] = effects.of(index)
        if run.pooling:
            locus["forest"] = run.pooling.forests[index]
    return Views(views, [region for one in drawings.values() for region in one.regions], effects.most, problems)


def _plan(summary: RunSummary, genome: Genome) -> dict[int, Drawing]:
    """By trait, for those that have plots."""
    strongest = np.argsort([-points["score"].max(initial=0) for points in summary.points], kind="stable")
    drawn = sorted(strongest[:MOST_TRAITS].tolist())
    shares = fair_shares([min(len(summary.loci[index]), MOST_LINKED_LOCI) for index in drawn], LOCI)
    return {
        index: Drawing(genome, summary.points[index], summary.loci[index][:share], len(drawn))
        for index, share in zip(drawn, shares, strict=True)
    }


def read_drawn(table: Table, genome: Genome, drawing: Drawing | None, leads: list[Hit]) -> Excerpt:
    if drawing is None:
        return read_excerpt(table, genome, [], Sampling(), leads)
    regions = drawing.regions + drawing.small_chromosomes
    excerpt = read_excerpt(table, genome, regions, drawing.sampling, leads)
    own = excerpt.variants.filter(excerpt.variants["row"].is_in([lead.row or 0 for lead in drawing.leads]))
    scores = dict(own.select("row", "neg_log_10_p_value").iter_rows())
    if not all(np.isclose(scores.get(lead.row, np.nan), lead.neg_log_10_p_value, 1e-4) for lead in drawing.leads):
        raise changed(table)
    return excerpt


def _fill(
    view: TraitView, drawing: Drawing, excerpt: Excerpt | None, links: NDArray | None, genes: GeneMap | None
) -> None:
    genome = drawing.genome
    variants = excerpt.variants if excerpt else leads_alone(drawing.leads, genome)
    view.data = drawing.data(variants, links, excerpt is not None)
    for lead, locus in zip(drawing.leads, view.data["loci"], strict=True):
        gene = genes.nearest(genome.codes[lead.chromosome], lead.base_pair_location) if genes else ""
        view.loci.append((lead, gene))
        locus["label"] = peak_label(lead, gene)
    view.data["sets"] = [
        [genome.codes[one.chromosome], one.signal, one.set_size, one.members]
        for one in view.sets
        if one.chromosome in genome.codes and genome.mapped
    ]
    for label, p_values in zip(FREQUENCY_BANDS, excerpt.p_values if excerpt else [], strict=False):
        if count := int(p_values.sum()):
            view.bands.append(
                Band(label, count, inflation(p_values), judge_inflation(inflation(p_values), count, view.expected))
            )

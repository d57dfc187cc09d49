"""What a run records of itself. It becomes run.json, and fits, parts and summaries keep some of it.

A field that still has its default is left out of the JSON.
"""

import math
from typing import Any, TypeVar

import msgspec
from msgspec import UNSET, Struct, UnsetType

from calgwas.workflows.options import LocusOptions, Output

Record = TypeVar("Record")
CONDITION = "variant "  # before the ID of one that is a covariate
LOCUS_P = 1e-5
MADE_FROM = ("options", "panel", "eigenvalues")


class SampleCounts(Struct, frozen=True):
    read: int
    analysed: int
    dropped: dict[str, int]  # by reason


class VariantCounts(Struct, frozen=True):
    read: int
    written: int
    dropped: dict[str, int]


class LocusRules(Struct, frozen=True):
    lead_p: float = LOCUS_P
    bases: int = 1_000_000  # from a lead
    r2: float = 0.1
    significance: float = 5e-8

    @property
    def member_p(self) -> float:
        """A scan keeps a sketch of each variant that reaches it."""
        return max(self.lead_p, LOCUS_P)

    @property
    def member_score(self) -> float:
        return -math.log10(self.member_p)

    @property
    def significant_score(self) -> float:
        return -math.log10(self.significance)

    def changed_by(self, given: LocusOptions) -> "LocusRules":
        """Unless told otherwise, every significant variant may lead a locus."""
        return LocusRules(
            given.clump_p1 or max(self.lead_p, given.significance or 0),
            self.bases if given.clump_kb is None else round(1000 * given.clump_kb),
            self.r2 if given.clump_r2 is None else given.clump_r2,
            given.significance or self.significance,
        )


class PanelSizes(Struct, frozen=True):
    variants: int
    pruned: int
    groups: int


class RelativesRecord(Struct, frozen=True):
    pairs: dict[str, int]  # by kind
    samples: int  # that have a relative
    crowded: bool
    absent: int  # samples of --kinship that are not analysed


class FitDetails(Struct, frozen=True, kw_only=True):
    options: dict[str, Any]  # the request
    covariates: list[str]
    panel: PanelSizes
    eigenvalues: list[float]
    cells: int
    propensity: dict[str, Any]  # the diagnostics' curves, by name; none for a baseline
    relatives: RelativesRecord | None = None  # an older fit has none
    outcome_model: str = ""  # a sentence on which was chosen, and why
    ancestry: str = ""  # one on the number of components
    independent_variants: float | None = None  # how many unlinked ones would give the panel's kinship


class FitRecord(FitDetails, frozen=True):
    """What a stored fit says of how it was made."""

    inputs: dict[str, str]  # each file's fingerprint
    samples: SampleCounts
    components: list[list[float]]  # of some samples, sorted, with no ID
    skipped: dict[str, str]  # traits, and why
    warnings: list[str]

    def shown(self, autosomes: int, has_kinship: bool) -> "ShownFit":
        details = {name: getattr(self, name) for name in FitDetails.__struct_fields__}
        return ShownFit(**details, autosomes=autosomes, has_kinship=has_kinship)


class ShownFit(FitDetails, frozen=True):
    """What a run's record says of its fit."""

    autosomes: int
    has_kinship: bool | None = None  # whether variances come from that of all samples. An older record does not say.
    identity: str = ""  # from `fit_identity`, once a scan has used the fit


class Hit(Struct, omit_defaults=True):
    rsid: str
    chromosome: str
    base_pair_location: int
    effect_allele: str
    other_allele: str
    beta: float
    standard_error: float
    effect_allele_frequency: float | None  # a pooled table may have none
    neg_log_10_p_value: float
    # Of a locus's lead.
    variants: int = 0
    row: int | None = None  # of the table, from 0
    locus_start: int | None = None
    locus_end: int | None = None


class GeneHit(Struct, frozen=True):
    """A gene, and its strongest row."""

    gene: str
    chromosome: str
    base_pair_location: int
    gene_p_value: float
    mask: str
    aaf_bin: float
    n_variants: int
    allele_count: float
    beta: float | None
    standard_error: float | None
    neg_log_10_p_value: float


class GeneResults(Struct, frozen=True):
    tested: int
    significant: int  # after Bonferroni's correction
    top: list[GeneHit]
    quantiles: list[tuple[float, float]]  # of −log10 gene_p_value, expected and observed


class CredibleSet(Struct, frozen=True):
    locus: str
    signal: int
    rsid: str  # of its lead
    chromosome: str
    base_pair_location: int
    p_value: float | None  # given the locus's other signals
    set_size: int
    purity: float
    members: list[tuple[str, int, float]]  # the likeliest: each one's ID, position and inclusion probability


class Signals(Struct, frozen=True):
    loci: list[str]
    unconverged: list[str]
    sets: list[CredibleSet]


class QtlHit(Struct, frozen=True):
    """A trait of `qtl`, and its lead variant."""

    trait: str
    n_variants: int
    trait_p_value: float
    q_value: float
    rsid: str
    chromosome: str
    base_pair_location: int
    distance: int
    beta: float
    standard_error: float
    neg_log_10_p_value: float


class QtlResults(Struct, frozen=True):
    window: int
    traits: int
    tested: int
    significant: int  # at a false discovery rate of 5%
    pairs: int
    trans_pairs: int | None
    top: list[QtlHit]
    quantiles: list[tuple[float, float]]  # of −log10 trait_p_value, expected and observed
    distances: list[int]  # the significant traits' leads, in even bins across the window
    signals: int | None = None  # their credible sets, if they were fine-mapped


class CohortRecord(Struct, kw_only=True):
    """One of the files that `meta` pooled."""

    path: str
    program: str
    kind: str  # of trait; empty if the file does not say
    n: int | None
    cases: int | None
    dropped: dict[str, int] = {}  # rows, by reason
    inflation: float | None = None
    # Of its variants.
    used: int = 0
    matched: int = 0  # those that another cohort has too
    swapped: int = 0
    flipped: int = 0
    untold: int = 0
    repeated: int = 0
    compared: int = 0  # those whose frequency another cohort gives too
    far: int = 0
    warnings: list[str] = []


class Forest(Struct, frozen=True):
    """A lead variant's effect and its standard error."""

    cohorts: list[tuple[float, float] | None]
    random: tuple[float, float]
    p_heterogeneity: float | None
    i_squared: float | None


class Pooling(Struct):
    cohorts: list[CohortRecord]
    forests: list[Forest] = []  # of the strongest loci


class TraitRecord(Struct, omit_defaults=True):
    reading: str
    n: int
    cases: int | None  # None for a quantitative trait
    # Of the outcome model, which a baseline lacks.
    outcome_model: str = ""  # folds, ridge or none. An older record does not say.
    heritability: float | None = None
    heritability_error: float | None = None
    accuracy: float | None = None
    score_kept: bool | None = None  # whether the null model has a polygenic part
    n_leads: int | None = None  # this and the next two are released names
    ratio: float | None = None
    shrink: float | None = None
    # Of a scan.
    status: dict[str, int] = {}
    genomic_inflation: float | None | UnsetType = UNSET
    top_hits: list[Hit] | UnsetType = UNSET
    table: str = ""
    timed: bool = False  # whether it is a time to an event, whose `cases` are the events
    genes: GeneResults | None = None
    signals: Signals | None = None
    uncounted_cases: bool = False  # whether it has cases, though a pooled table does not say how many

    @property
    def binary(self) -> bool:
        return self.cases is not None or self.uncounted_cases


class RunRecord(Struct, kw_only=True, omit_defaults=True):
    """Each stage fills in its own fields."""

    version: str = ""
    command: str = ""
    command_line: str = ""  # a call from Python has none
    date: str = ""  # of the start, in ISO 8601
    options: dict[str, Any] = {}
    inputs: dict[str, str]
    memory_needed_mib: int = 0
    samples: SampleCounts = SampleCounts(0, 0, {})
    fit: ShownFit = ShownFit(
        0, options={}, covariates=[], panel=PanelSizes(0, 0, 0), eigenvalues=[], cells=0, propensity={}
    )
    traits: dict[str, TraitRecord]
    skipped: dict[str, str]
    loci: LocusRules = LocusRules()
    pfilter: float | None = None
    one_table: bool = False
    qtl: QtlResults | None = None
    pooling: Pooling | None = None
    parts: int = 0
    scan: dict[str, Any] = {}  # the scan's request, or that of the parts that were merged
    variants_per_second: int | None = None
    variants: VariantCounts = VariantCounts(0, 0, {})
    calls: dict[str, int] = {}
    unbinned: dict[str, int] = {}  # of gene tests: the masks' variants that are in no bin, by reason
    warnings: list[str]
    seconds: dict[str, float] = {}
    peak_memory_mib: int = 0

    @staticmethod
    def blank() -> "RunRecord":
        return RunRecord(inputs={}, traits={}, skipped={}, warnings=[])

    @property
    def has_whole_tables(self) -> bool:
        """Whether each trait has a table of its own, with every row."""
        return not (self.pfilter or self.one_table)

    def ask_for(self, output: Output) -> None:
        """Beside what the parts of a merge were asked for. A locus needs its lead's row, so the filter bounds it."""
        self.pfilter, self.one_table = self.pfilter or output.pfilter, self.one_table or output.one_table
        rules = self.loci.changed_by(output.loci)
        self.loci = msgspec.structs.replace(rules, lead_p=min(rules.lead_p, self.pfilter or 1))

    def study(self) -> "StudyRecord":
        return StudyRecord(*(getattr(self, name) for name in StudyRecord.__struct_fields__))

    def adopt(self, study: "StudyRecord") -> None:
        for name in study.__struct_fields__:
            setattr(self, name, getattr(study, name))


class StudyRecord(Struct):
    """The fields that a part hands to `merge`."""

    inputs: dict[str, str]
    samples: SampleCounts
    fit: ShownFit
    traits: dict[str, TraitRecord]
    skipped: dict[str, str]
    loci: LocusRules = LocusRules()
    pfilter: float | None = None
    one_table: bool = False


def of_one_fit(first: RunRecord, second: RunRecord) -> bool:
    """An older record does not name its fit, which is then known by what it was made from."""
    if first.fit.identity and second.fit.identity:
        return first.fit.identity == second.fit.identity
    made = (msgspec.json.encode([getattr(one.fit, name) for name in MADE_FROM]) for one in (first, second))
    return len(set(made)) == 1 and all(second.inputs.get(path, own) == own for path, own in first.inputs.items())


def to_json(record: Any) -> Any:
    """Plain dictionaries and lists."""
    return msgspec.to_builtins(record)


def from_json(plain: Any, kind: type[Record]) -> Record:
    return msgspec.convert(plain, kind)

"""The pooled trait, in a run's record. It is called 'meta', and its files have the names that such a trait's would."""

from msgspec import structs

from calgwas.io.associations.dialects import DISEASE, TIME
from calgwas.workflows.meta.checks import KINDS
from calgwas.workflows.runtime.record import CohortRecord, Pooling, RunRecord, SampleCounts, TraitRecord

TRAIT = "meta"


def record_pooling(cohorts: list[CohortRecord], kind: str, n_autosomes: int, record: RunRecord) -> TraitRecord:
    """A count that some cohort does not give is 0 or None."""
    sizes, cases = [one.n or 0 for one in cohorts], [one.cases or 0 for one in cohorts]
    trait = TraitRecord(KINDS.get(kind, ""), sum(sizes) * all(sizes), sum(cases) if all(cases) else None)
    trait.timed, trait.uncounted_cases = kind == TIME, kind in (DISEASE, TIME) and not all(cases)
    record.pooling, record.traits, record.samples = Pooling(cohorts), {TRAIT: trait}, SampleCounts(trait.n, trait.n, {})
    record.fit = structs.replace(record.fit, autosomes=n_autosomes, identity=TRAIT)
    return trait

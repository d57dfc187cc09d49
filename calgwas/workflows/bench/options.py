"""What `bench` is asked to time. The command line imports this before it parses."""

from dataclasses import dataclass

COHORT_WORKS = ("scan", "missing", "traits", "disease", "assoc", "methods", "mixed")
# The fits come first: the runs that time them also prepare the scans.
BIOBANK_WORKS = (
    *("fit", "fit-diseases", "fit-many"),
    *("pgen", "bgen", "pgen-diseases", "bgen-diseases", "array", "many", "short", "short-diseases", "vcf"),
    *("pgen-notable", "sequenced", "sequenced-diseases", "sequenced-notable"),
    *("genes", "genes-diseases"),
)
ALL_OF_THE_BIOBANK = "biobank"
MOLECULAR_WORK = "qtl"
PEERS = ("plink2", "regenie", "bolt", "gemma")


@dataclass(frozen=True)
class BenchOptions:
    bfile: str | None
    samples: int
    variants: int
    works: tuple[str, ...]
    scan_variants: int
    slice: int
    repeats: int
    threads: int | None
    seed: int
    biobank: str | None = None
    folder: str | None = None
    plink2: tuple[str, ...] = ()
    leave_out: tuple[str, ...] = ()
    tensorqtl: str | None = None  # a Python that has it

    def cohort_works(self) -> list[str]:
        by_default = () if self.biobank else COHORT_WORKS
        return [work for work in self.works or by_default if work in COHORT_WORKS]

    def biobank_works(self) -> list[str]:
        every = ALL_OF_THE_BIOBANK in self.works or (self.biobank is not None and not self.works)
        return [work for work in BIOBANK_WORKS if every or work in self.works]

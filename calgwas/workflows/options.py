"""What a run is asked to do. This module stays light: the command line imports it before it parses."""

import glob
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from calgwas.errors import CalgwasError

Options = TypeVar("Options")
TABLE_FORMATS = ("tsv", "tsv.gz", "parquet")
FORMATS = ("bfile", "zarr", "pfile", "bgen", "vcf")
# The files that a format's path may stand for, after its own name or in place of its extension.
MEMBERS = {
    "bfile": (".bed", ".bim", ".fam"),
    "pfile": (".pgen", ".pvar", ".pvar.zst", ".psam", ".pgen.pgi"),
    "bgen": (".sample", ".bgi"),
}
MOST_EXPANDED = 100_000
MOST_KILOBASES = 10_000_000  # longer than any chromosome
MOST_SIGNALS = 100
DOSAGE_FIELDS = ("DS", "HDS", "GP", "GT")
# The last position of X's first pseudo-autosomal region, and the first of its second.
PAR_BOUNDS = {
    **dict.fromkeys(("b36", "hg18"), (2_709_521, 154_584_237)),
    **dict.fromkeys(("b37", "hg19"), (2_699_520, 154_931_044)),
    **dict.fromkeys(("b38", "hg38"), (2_781_479, 155_701_383)),
    "chm13": (2_394_410, 153_925_835),
}


def pick(options: Callable[..., Options], given: dict[str, Any]) -> Options:
    """Make a dataclass of the values that have its fields' names."""
    names = [field.name for field in fields(options)]  # type: ignore[arg-type]
    return options(**{name: given[name] for name in names if name in given})


def expand_braces(text: str) -> list[str]:
    """'PC{1:3}' is PC1, PC2 and PC3, and '{01:12}' keeps its zeros. The same braces twice count together."""
    if not (braces := re.search(r"\{(\d{1,9}):(\d{1,9})\}", text)):
        return [text]
    first, last = int(braces[1]), int(braces[2])
    if not 0 <= last - first < MOST_EXPANDED:
        raise CalgwasError(f"'{text}': the numbers in braces must rise, by less than {MOST_EXPANDED:,}.")
    if re.search(r"\{\d+:\d+\}", text.replace(braces[0], "")):
        raise CalgwasError(f"'{text}' has two different ranges in braces. Give it once for each number of one.")
    width = len(braces[1]) if braces[1].startswith("0") else 1
    return [text.replace(braces[0], str(number).zfill(width)) for number in range(first, last + 1)]


def expand_paths(paths: Iterable[str]) -> tuple[str, ...]:
    """'chr{1:22}' is a path for each number, unless files have that very name."""

    def is_literal(path: str) -> bool:
        return "{" not in path or any(Path(path).parent.glob(f"{glob.escape(Path(path).name)}*"))

    return tuple(one for path in paths for one in ([path] if is_literal(path) else expand_braces(path)))


def split_list(text: str, option: str) -> tuple[str, ...]:
    """Cut an option's value at commas. In a region, they may also mark thousands."""
    items = re.split(r",(?=[^,]*:|\s*$)", text) if option == "range" else text.split(",")
    return tuple(item.strip() for item in items if item.strip())


def parse_region(text: str) -> tuple[str, int, int]:
    """A chromosome, and the first and the last position."""
    region = re.fullmatch(r"(.+):(\d{1,18})-(\d{1,18})", re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text))
    if not region or int(region[2]) > int(region[3]):
        raise CalgwasError(f"--range is '{text}'. Give CHR:FROM-TO with rising positions, as in 6:25000000-35000000.")
    return region[1], int(region[2]), int(region[3])


def _check_ranges(options: Any, **highest: float) -> None:
    for name, most in highest.items():
        if (value := getattr(options, name)) is not None and not 0 <= value <= most:
            raise CalgwasError(f"{name} is {value}, and must lie between 0 and {most}.")


@dataclass(frozen=True)
class Source:
    """One or more filesets of one format."""

    format: str
    paths: tuple[str, ...]
    autosomes: int | None = None  # None: tell from the data
    sample: tuple[str, ...] = ()  # of BGEN files: one for all, or one for each
    ref_first: bool = False
    update_sex: str | None = None
    dosage_field: str | None = None  # one of DOSAGE_FIELDS. None: the first of them that a record has
    split_par: tuple[str, ...] = ()  # a build's name, or two bounds

    def __post_init__(self) -> None:
        if self.dosage_field not in (None, *DOSAGE_FIELDS):
            raise CalgwasError(f"--dosage-field is '{self.dosage_field}'. Give one of {', '.join(DOSAGE_FIELDS)}.")
        self.par_bounds()

    def files(self) -> list[str]:
        """All that it may read. Some will not exist."""
        stems = [stem for path in self.paths for stem in (path, path.rsplit(".", 1)[0])]
        members = [stem + suffix for stem in stems for suffix in MEMBERS.get(self.format, ())]
        own = () if self.format in ("bfile", "pfile") else self.paths  # a prefix is no file
        return [*own, *members, *self.sample, *filter(None, [self.update_sex])]

    def par_bounds(self) -> tuple[int, int] | None:
        """X is pseudo-autosomal up to the first bound, and from the second."""
        match self.split_par:
            case ():
                return None
            case (build,) if build.lower() in PAR_BOUNDS:
                return PAR_BOUNDS[build.lower()]
            case (first, second) if first.isdecimal() and second.isdecimal() and int(first) < int(second):
                return int(first), int(second)
        raise CalgwasError(
            f"--split-par is '{' '.join(self.split_par)}'. Give a build ({', '.join(PAR_BOUNDS)}), or two rising "
            "positions."
        )


@dataclass(frozen=True)
class TraitOptions:
    pheno: str | None = None
    pheno_name: tuple[str, ...] = ()
    covar: str | None = None
    covar_name: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    force_qt: bool = False
    apply_rint: bool = False
    missing_code: tuple[str, ...] = ()
    kinship: tuple[str, ...] = ()  # lists of related pairs
    events: tuple[str, ...] = ()  # one for each trait, which is then a time
    entries: tuple[str, ...] = ()
    interaction: str | None = None  # a covariate
    average_repeats: bool = False
    loop_cats: str | None = None  # a covariate

    def __post_init__(self) -> None:
        if self.loop_cats and self.loop_cats == self.interaction:
            raise CalgwasError(
                f"within a level of '{self.loop_cats}', nothing changes with it. Give --loop-cats or --interaction."
            )
        if self.average_repeats and self.events:
            raise CalgwasError("--average-repeats is for quantitative traits, and not for times to events.")
        if self.entries and not self.events:
            raise CalgwasError("--entryColList is for times to events. Name the events with --eventColList.")
        if self.events and not self.pheno_name:
            raise CalgwasError("--eventColList needs --pheno-name, with the column of times for each event.")
        if self.events and self.interaction:
            raise CalgwasError(
                "--interaction is for quantitative and case/control traits, and not for times to events."
            )
        if self.events and (self.force_qt or self.apply_rint):
            raise CalgwasError("--force-qt and --apply-rint do not apply to the times of --eventColList.")


@dataclass(frozen=True)
class SampleFilters:
    keep: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    mind: float | None = None
    keep_females: bool = False
    keep_males: bool = False

    def __post_init__(self) -> None:
        if self.keep_females and self.keep_males:
            raise CalgwasError(
                "--keep-females and --keep-males together keep nobody. For each sex apart, use --loop-cats."
            )
        _check_ranges(self, mind=1)


@dataclass(frozen=True)
class VariantFilters:
    extract: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    chr: tuple[str, ...] = ()
    maf: float | None = None
    mac: int | None = None
    geno: float | None = None
    mach_r2_filter: float | None = None
    nonfounders: bool = False
    not_chr: tuple[str, ...] = ()
    autosome: bool = False
    range: tuple[str, ...] = ()
    snps: tuple[str, ...] = ()
    max_maf: float | None = None
    hwe: float | None = None

    def __post_init__(self) -> None:
        _check_ranges(self, maf=0.5, mac=float("inf"), geno=1, mach_r2_filter=2, max_maf=1, hwe=1)
        for region in self.range:
            parse_region(region)

    def for_the_panel(self) -> "VariantFilters":
        """Without those that only choose what is tested. Ancestry and kinship still need the whole genome."""
        return replace(self, chr=(), not_chr=(), autosome=False, range=(), snps=(), extract=(), max_maf=None)


@dataclass(frozen=True)
class Conditions:
    condition: tuple[str, ...] = ()  # variants' IDs
    condition_list: tuple[str, ...] = ()  # files of them


@dataclass(frozen=True)
class GeneSets:
    """REGENIE's three files, or else regions."""

    anno_file: str | None = None
    set_list: str | None = None
    mask_def: str | None = None
    regions: str | None = None
    aaf_bins: tuple[str, ...] = ()
    aaf_file: str | None = None
    write_covariance: bool = False

    def __post_init__(self) -> None:
        if len(self.files()) - (self.aaf_file is not None) != (3 if self.regions is None else 1):
            raise CalgwasError("give all of --anno-file, --set-list and --mask-def; or --regions alone.")
        self.bounds()

    def files(self) -> list[str]:
        paths = self.anno_file, self.set_list, self.mask_def, self.regions, self.aaf_file
        return [path for path in paths if path is not None]

    def bounds(self) -> tuple[float, ...]:
        """Rising, from the singletons' 0."""
        with suppress(ValueError):
            given = [1.0 if word == "all" else float(word) for word in self.aaf_bins] or [0.01]
            if all(0 <= bound <= 1 for bound in given):
                return tuple(sorted({0.0, *given}))
        raise CalgwasError(f"--aaf-bins is '{','.join(self.aaf_bins)}'. Give frequencies up to 1, as in 0.001,0.01.")


@dataclass(frozen=True)
class Windows:
    """Which variants `qtl` tests for each trait."""

    window: int = 1_000_000  # bases on each side
    trans: float | None = None  # the largest p-value that is kept of the other pairs
    finemap: bool = False

    def __post_init__(self) -> None:
        _check_ranges(self, window=1000 * MOST_KILOBASES)
        if self.trans is not None and not 0 < self.trans <= 1:
            raise CalgwasError(f"trans is {self.trans}, and must lie above 0 and be at most 1.")


@dataclass(frozen=True)
class Finemapping:
    signals: int = 10  # at most, in a locus
    write_covariance: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.signals <= MOST_SIGNALS:
            raise CalgwasError(f"signals is {self.signals}, and must lie between 1 and {MOST_SIGNALS}.")


@dataclass(frozen=True)
class Cohorts:
    """What `meta` pools. Most options are for one kind of file."""

    files: tuple[str, ...]
    pheno_name: str | None = None
    aaf_file: str | None = None
    signals: int | None = None
    autosomes: int | None = None  # None: tell from the files
    same_build: bool = False

    def __post_init__(self) -> None:
        if not self.files:
            raise CalgwasError("name the files to pool, one for each cohort.")
        if self.signals is not None:
            Finemapping(self.signals)


@dataclass(frozen=True)
class Running:
    threads: int | None = None
    memory: int | None = None  # MiB
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if any(value is not None and value < 1 for value in (self.threads, self.memory)):
            raise CalgwasError("threads and memory must be at least 1.")


@dataclass(frozen=True)
class LocusOptions:
    """None leaves a rule as it is."""

    clump_p1: float | None = None
    clump_kb: float | None = None
    clump_r2: float | None = None
    significance: float | None = None

    def __post_init__(self) -> None:
        _check_ranges(self, clump_p1=1, clump_kb=MOST_KILOBASES, clump_r2=1, significance=1)
        if 0 in (self.clump_p1, self.significance):
            raise CalgwasError("no p-value is 0. Give --clump-p1 and --significance a bound above it.")


@dataclass(frozen=True)
class Output:
    prefix: str
    format: str = "tsv"  # one of TABLE_FORMATS
    report: bool = False
    genes: str | None = None  # a file of those that the report draws
    loci: LocusOptions = LocusOptions()
    pfilter: float | None = None
    one_table: bool = False

    def __post_init__(self) -> None:
        if self.pfilter is not None and not 0 < self.pfilter <= 1:
            raise CalgwasError(f"pfilter is {self.pfilter}, and must lie above 0 and be at most 1.")


@dataclass(frozen=True)
class Split:
    """Part `index` of `count`, from 1."""

    index: int
    count: int

    def __str__(self) -> str:
        return f"{self.index}-of-{self.count}"

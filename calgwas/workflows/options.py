"""What a run is asked to do. This module stays light: the command line imports it before it parses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Source:
    """One or more filesets of one format."""

    format: str
    paths: tuple[str, ...]
    autosomes: int | None = None  # None: tell from the data


@dataclass(frozen=True)
class TraitOptions:
    pheno: str | None = None
    pheno_name: tuple[str, ...] = ()
    covar: str | None = None
    covar_name: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    force_qt: bool = False
    apply_rint: bool = False


@dataclass(frozen=True)
class SampleFilters:
    keep: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    mind: float | None = None


@dataclass(frozen=True)
class VariantFilters:
    extract: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    chr: tuple[str, ...] = ()
    maf: float | None = None
    mac: int | None = None
    geno: float | None = None
    nonfounders: bool = False


@dataclass(frozen=True)
class Running:
    threads: int | None = None
    memory: int | None = None  # MiB
    scheduler: str | None = None


@dataclass(frozen=True)
class Split:
    """Part `index` of `count`, from 1."""

    index: int
    count: int

    def __str__(self) -> str:
        return f"{self.index}-of-{self.count}"

"""What all tasks of a scan share, and the settings that they make of it."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from threading import Lock
from weakref import WeakValueDictionary

from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind, ploidy
from calgwas.gwas.fit import Fit
from calgwas.gwas.score.setting import Setting, make_setting
from calgwas.gwas.score.together import MadeTogether
from calgwas.io.results import table
from calgwas.workflows.inputs.filters import CallFilter
from calgwas.workflows.runtime.record import LocusRules

SETTINGS_KEPT = 2
TRAITS_TOGETHER = 96  # with more, a cell's rows would not stay in the cache


@dataclass(frozen=True, eq=False)
class Scanner:
    """What all tasks share."""

    fit: Fit
    trait_sets: list[list[int]]  # that are scanned together
    positions: list[NDArray]  # of the fit's samples in each fileset, or -1
    call_filter: CallFilter
    n_variants: int  # in all parts
    dosages: bool  # whether any fileset has them
    conditions: list[int]  # the variants that are covariates
    loci: LocusRules
    pfilter: float | None = None

    @cached_property
    def further(self) -> tuple[str, ...]:
        """The columns of an interaction."""
        return table.interaction_columns(self.fit.exposure.levels) if self.fit.exposure else ()

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        """Of each trait's table."""
        return [table.columns(trait.binary, trait.timed, self.dosages) + self.further for trait in self.fit.traits]


def in_batches(trait_sets: list[list[int]]) -> list[list[int]]:
    """Each set in even pieces that are scanned together."""
    counts = [-(-len(traits) // TRAITS_TOGETHER) for traits in trait_sets]
    return [
        traits[len(traits) * piece // count : len(traits) * (piece + 1) // count]
        for traits, count in zip(trait_sets, counts, strict=True)
        for piece in range(count)
    ]


@lru_cache(maxsize=8)
def carrying(scanner: Scanner, fileset: int, kind: Kind) -> tuple[NDArray, NDArray]:
    """Which of the fit's samples have this chromosome in the fileset, and the positions of those with one copy."""
    copies = ploidy(kind, scanner.fit.sex) * (scanner.positions[fileset] >= 0)
    return copies > 0, scanner.positions[fileset][copies == 1]


def _setting(
    scanner: Scanner, fileset: int, n_packed: int, group: int, kind: Kind, traits: list[int]
) -> Setting | None:
    fit, members = scanner.fit, carrying(scanner, fileset, kind)[0]
    if fit.method.takes_sets_apart:
        members = members & fit.traits[traits[0]].measured
    if not members.any():
        return None
    return make_setting(fit, traits, members, group, kind, scanner.positions[fileset], n_packed)


Settings = MadeTogether[Setting | None]  # one for each set of traits
_IN_USE, _NEWEST, _FINDING = WeakValueDictionary[tuple, Settings](), deque[Settings](maxlen=SETTINGS_KEPT), Lock()


def settings_for(scanner: Scanner, fileset: int, n_packed: int, group: int, kind: Kind) -> Settings:
    """Neighbouring tasks mostly need the same. The newest are kept, and those that a task still holds."""
    with _FINDING:
        if (found := _IN_USE.get(key := (scanner, fileset, n_packed, group, kind))) is None:
            _IN_USE[key] = found = MadeTogether(partial(_setting, *key, traits) for traits in scanner.trait_sets)
            _NEWEST.append(found)
    return found

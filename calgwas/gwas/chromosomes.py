"""What a chromosome's name means, and which variants are left out of the fit together."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

UNKNOWN_SEX, MALE, FEMALE = range(3)
HUMAN_AUTOSOMES = 22
MOST_GROUPS = 32
SEGMENTS = 15
FEWEST_RUNS = 12  # of linked scaffolds, so that none is much longer than a chromosome


class Kind(IntEnum):
    AUTOSOME = 0
    X = 1
    Y = 2
    PAR = 3
    MT = 4


_NAMED = {"X": Kind.X, "Y": Kind.Y, "XY": Kind.PAR, "PAR1": Kind.PAR, "PAR2": Kind.PAR, "M": Kind.MT, "MT": Kind.MT}
_SHOWN = {Kind.X: "X", Kind.Y: "Y", Kind.PAR: "XY", Kind.MT: "MT"}
# RefSeq's accessions of a human's chromosomes and a mouse's, which are the same in every build.
_ACCESSIONS = {
    **{f"NC_{1 + at:06}": str(name) for at, name in enumerate([*range(1, 23), "X", "Y"])},
    **{f"NC_{67 + at:06}": str(name) for at, name in enumerate([*range(1, 20), "X", "Y"])},
    "NC_012920": "MT",
    "NC_005089": "MT",
}


def plain_name(name: str) -> str:
    """'chr01', 'Chr1', 'NC_000001.11' and '1' are one chromosome. Oxford's programs pad X as a number, to '0X'."""
    name = name.upper().removeprefix("CHR")
    name = _ACCESSIONS.get(name.partition(".")[0], name)
    if name.isdecimal():
        return str(int(name))
    return name.lstrip("0") if name.lstrip("0") in _NAMED else name


def kind_of(name: str, n_autosomes: int) -> Kind:
    """As in PLINK, the four numbers after the autosomes are X, Y, the pseudo-autosomal region and MT."""
    name = plain_name(name)
    if name.isdecimal() and 0 < int(name) - n_autosomes <= Kind.MT:
        return Kind(int(name) - n_autosomes)
    return _NAMED.get(name, Kind.AUTOSOME)


def chromosome_label(name: str, n_autosomes: int) -> str:
    """The one name for all of a chromosome's: 'chr23' is X in a human. A contig keeps its own."""
    plain, kind = plain_name(name), kind_of(name, n_autosomes)
    if kind == Kind.AUTOSOME:
        return plain if plain.isdecimal() else name
    return plain if plain.startswith("PAR") else _SHOWN[kind]


def molecule_of(name: str, n_autosomes: int) -> str:
    """What positions are counted along: '23', 'chrX' and 'PAR1' are all X."""
    kind = kind_of(name, n_autosomes)
    return plain_name(name) if kind == Kind.AUTOSOME else (Kind.X if kind == Kind.PAR else kind).name


def autosomes_from_names(names: list[str]) -> int:
    """Human numbering, unless the names show another species."""
    plain = {plain_name(name) for name in names}
    numbers = {int(name) for name in plain if name.isdecimal()}
    highest = max(numbers, default=0)
    named_and_numbered = "X" in plain and HUMAN_AUTOSOMES + 1 in numbers
    return highest if highest > HUMAN_AUTOSOMES + Kind.MT or named_and_numbered else HUMAN_AUTOSOMES


def ploidy(kind: Kind, sex: NDArray) -> NDArray:
    """Each sample's copies of the chromosome. An unknown sex has two of X, and none of Y."""
    male, other = {Kind.X: (1, 2), Kind.Y: (1, 0), Kind.MT: (1, 1)}.get(kind, (2, 2))
    return np.where(sex == MALE, male, other)


@dataclass(frozen=True)
class Groups:
    """The groups of the panel. A variant in none of them belongs to group `count`, which leaves nothing out.

    A panel of one chromosome is cut into segments: at positions, or with no map at the rows of named variants.
    """

    count: int
    chromosomes: dict[str, int]
    positions: list[int]
    anchors: list[tuple[int, str]]

    def assign(
        self, names: list[str], chromosome: NDArray, position: NDArray, anchor_rows: list[int] | None
    ) -> NDArray:
        """The group of each variant. `chromosome` indexes `names`; `anchor_rows` is None if they were not found."""
        group = self.of_chromosomes(names, anchor_rows)[chromosome]
        return self.segments(group, position, np.arange(len(group)), anchor_rows)

    def of_chromosomes(self, names: list[str], anchor_rows: list[int] | None) -> NDArray:
        """A chromosome that is cut into segments gets the first."""
        known = {} if self.anchors and anchor_rows is None else self.chromosomes
        known = {plain_name(name): group for name, group in known.items()}  # an older fit kept RefSeq's names
        return np.array([known.get(plain_name(name), self.count) for name in names])

    def segments(self, group: NDArray, position: NDArray, rows: NDArray, anchor_rows: list[int] | None) -> NDArray:
        """The groups of the variants in these rows, from those of their chromosomes."""
        if self.positions:
            return np.where(group == 0, np.searchsorted(self.positions, position, "right"), self.count)
        if anchor_rows:
            return np.where(group == 0, np.searchsorted(anchor_rows, rows, "right"), self.count)
        return group


def group_chromosomes(names: list[str]) -> Groups:
    return Groups(len(names), {name: index for index, name in enumerate(names)}, [], [])


def group_scaffolds(sizes: dict[str, int], linked: NDArray) -> Groups:
    """Linked ones are joined, up to a chromosome's size, and each such run then goes to the smallest group.

    linked: (pairs, 2) places among the sizes, the most linked first.
    """
    names, totals = list(sizes), list(sizes.values())
    runs, most = [[index] for index in range(len(names))], sum(totals) // FEWEST_RUNS
    run_of = list(range(len(names)))
    for pair in linked.tolist():
        kept, joining = sorted((run_of[one] for one in pair), key=lambda run: -len(runs[run]))
        if kept != joining and totals[kept] + totals[joining] <= most:
            for member in runs[joining]:
                run_of[member] = kept
            runs[kept] += runs[joining]
            totals[kept] += totals[joining]
    filled, chromosomes = np.zeros(MOST_GROUPS), dict[str, int]()
    for run in sorted(set(run_of), key=lambda run: (-totals[run], run)):
        group = int(filled.argmin())
        filled[group] += totals[run]
        chromosomes |= {names[member]: group for member in runs[run]}
    return Groups(int(np.count_nonzero(filled)), chromosomes, [], [])


def group_segments(name: str, rows: NDArray, positions: NDArray, ids: list[str]) -> Groups:
    """Cut one chromosome's panel into segments with the same number of variants."""
    count = min(SEGMENTS, len(rows))
    cuts = np.arange(1, count) * len(rows) // count
    bounds = np.sort(positions)[np.r_[0, cuts]]
    if (np.diff(bounds) > 0).all():
        return Groups(count, {name: 0}, bounds[1:].tolist(), [])
    return Groups(count, {name: 0}, [], [(int(rows[cut]), ids[cut]) for cut in cuts])

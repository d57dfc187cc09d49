"""Where genes lie, from a GFF3, GTF or BED file, which may be gzipped."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from calgwas.errors import CalgwasError
from calgwas.io.files import open_input, reading
from calgwas.io.tables.text import LONGEST_LINE

GFF_COLUMNS = 9
GENE_TYPES = ("gene", "ncRNA_gene", "protein_coding_gene", "pseudogene")
PART_TYPES = ("exon", "CDS")
CODING_TYPES = ("gene", "mRNA", "transcript", *PART_TYPES)  # unless an attribute says otherwise
GENE_NAMES = ("gene_name", "Name", "gene", "gene_id", "ID")
TRANSCRIPTS_GENE_NAMES = ("gene_name", "gene", "gene_id", "geneID", "Parent", "Name", "ID")
KIND_KEYS = ("gene_type", "gene_biotype", "biotype")
_ATTRIBUTE = re.compile(r'(\w+)(?:=| +)"?([^;"]*)')
_POSITION = re.compile(r"[0-9]{1,12}")


class Gene(NamedTuple):
    chromosome: str
    start: int  # from 1, as is the end, which it includes
    end: int
    name: str
    strand: str
    coding: bool  # unless the file says otherwise
    alias: str = ""  # the chromosome's other name, as 1 is of RefSeq's NC_037328.1


def read_genes(path: str | Path) -> list[Gene]:
    """The content tells the format. Where a gene has no line, its transcripts that overlap are one gene."""
    genes: list[Gene] = []
    transcripts = _Transcripts()
    aliases: dict[str, str] = {}
    for number, cells in _lines(path):
        if len(cells) < GFF_COLUMNS or cells[1].isdecimal():
            genes.append(_bed_gene(cells, f"{path}, line {number}"))
        elif cells[2] in GENE_TYPES:
            genes.append(_gff_gene(cells, attributes := _attributes(cells), GENE_NAMES, f"{path}, line {number}"))
            transcripts.declare(cells[0], attributes.get("ID"), attributes.get("gene_id"))
        elif cells[2].endswith(("RNA", "transcript")):
            transcripts.add(cells, f"{path}, line {number}")
        elif cells[2] in PART_TYPES and not genes:  # a file with genes has millions, and no need of them
            transcripts.add_part(cells, f"{path}, line {number}")
        elif cells[2] == "region" and (attributes := _attributes(cells)).get("genome") == "chromosome":
            aliases[cells[0]] = attributes.get("chromosome", "")
    if not (genes := genes + transcripts.without_a_gene()):
        raise CalgwasError(f"{path} holds no gene. Give a BED file, or a GFF3 or GTF file with genes or transcripts.")
    return _joined([gene._replace(alias=aliases.get(gene.chromosome, "")) for gene in genes])


class _Transcripts:
    """Those that have a line, and those that only their exons show. Lines may come in any order."""

    def __init__(self) -> None:
        self.declared = set[tuple[str, str | None]]()  # the chromosomes and IDs of genes and transcripts
        self.whole = list[tuple[set[str], Gene]]()  # with the IDs of what each belongs to
        self.pieced = dict[tuple[str, str], tuple[set[str], Gene]]()

    def declare(self, chromosome: str, *ids: str | None) -> None:
        self.declared.update((chromosome, name) for name in ids if name)

    def add(self, cells: list[str], place: str) -> None:
        attributes = _attributes(cells)
        own = attributes.get("ID"), attributes.get("transcript_id")
        self.declare(cells[0], *own)
        parents = _parents(attributes, "Parent", "gene_id") - set(own)
        self.whole.append((parents, _gff_gene(cells, attributes, TRANSCRIPTS_GENE_NAMES, place)))

    def add_part(self, cells: list[str], place: str) -> None:
        attributes = _attributes(cells)
        part = _gff_gene(cells, attributes, TRANSCRIPTS_GENE_NAMES, place)
        key = cells[0], attributes.get("transcript_id") or attributes.get("Parent") or part.name
        earlier = self.pieced[key][1] if key in self.pieced else part
        self.pieced[key] = _parents(attributes, "Parent", "transcript_id", "gene_id"), _spanning(earlier, part)

    def without_a_gene(self) -> list[Gene]:
        return [
            gene
            for parents, gene in (*self.whole, *self.pieced.values())
            if not any((gene.chromosome, parent) in self.declared for parent in parents)
        ]


def _parents(attributes: dict[str, str], *keys: str) -> set[str]:
    return {name for key in keys for name in attributes.get(key, "").split(",") if name}


def _lines(path: str | Path) -> Iterator[tuple[int, list[str]]]:
    with reading(path), open_input(path) as source:
        packed = source.read(2) == b"\x1f\x8b"
        source.seek(0)
        with io.TextIOWrapper(gzip.open(source) if packed else source, "utf-8-sig", "replace") as text:
            try:
                for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
                    if line.startswith("##FASTA"):
                        return
                    if line.strip() and not line.startswith(("#", "track ", "browser ")):
                        yield number, line.rstrip("\n").split("\t") if "\t" in line else line.split()
            except (EOFError, zlib.error) as error:
                raise CalgwasError(f"{path} is cut or damaged. Copy it again.") from error


def _bounds(cells: list[str], place: str) -> tuple[int, int]:
    if len(cells) != 2 or not all(map(_POSITION.fullmatch, cells)) or int(cells[0]) > int(cells[1]):
        raise CalgwasError(
            f"{place}: there is no start and end, in rising order. They are columns 2 and 3 of a BED file of genes, "
            "and 4 and 5 of a GFF3 or GTF file. Begin a header line with #."
        )
    return int(cells[0]), int(cells[1])


def _bed_gene(cells: list[str], place: str) -> Gene:
    start, end = _bounds(cells[1:3], place)
    name = cells[3] if len(cells) > 3 else f"{cells[0]}:{start + 1}-{end}"
    return Gene(cells[0], start + 1, max(end, start + 1), name, cells[5] if len(cells) > 5 else ".", True)


def _attributes(cells: list[str]) -> dict[str, str]:
    return dict(_ATTRIBUTE.findall(cells[GFF_COLUMNS - 1]))


def _gff_gene(cells: list[str], attributes: dict[str, str], names: tuple[str, ...], place: str) -> Gene:
    start, end = _bounds(cells[3:5], place)
    name = next(filter(None, map(attributes.get, names)), f"{cells[0]}:{start}-{end}")
    kind = next(filter(None, map(attributes.get, KIND_KEYS)), cells[2])
    coding = kind.startswith("protein_coding") or kind in CODING_TYPES
    return Gene(cells[0], start, end, unquote(name).removeprefix("gene:"), cells[6], coding)


def _spanning(first: Gene, second: Gene) -> Gene:
    start, end = min(first.start, second.start), max(first.end, second.end)
    return first._replace(start=start, end=end, coding=first.coding or second.coding)


def _joined(genes: list[Gene]) -> list[Gene]:
    joined: list[Gene] = []
    for gene in sorted(genes, key=lambda gene: (gene.chromosome, gene.name, gene.start)):
        last = joined[-1] if joined else None
        if last and (last.chromosome, last.name) == (gene.chromosome, gene.name) and gene.start <= last.end:
            joined[-1] = _spanning(last, gene)
        else:
            joined.append(gene)
    return joined

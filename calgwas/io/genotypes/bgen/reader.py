"""BGEN files. Each variant is compressed alone, so every thread decodes its own."""

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import IO

import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.files import damage, fingerprint, import_extra, reading
from calgwas.io.genotypes.bgen.decoder import Decoder, Header, Site, read_header, walk_sites
from calgwas.io.genotypes.bgen.sample_file import compare_ids, read_oxford_sample
from calgwas.io.genotypes.bgen.sites import GROUP, Groups, checksum, list_from_file, list_from_index
from calgwas.io.genotypes.fileset import Fileset, chunk_for, make_samples
from calgwas.io.genotypes.kept import kept
from calgwas.io.genotypes.multiallelic import Splits
from calgwas.io.genotypes.variant_list import IN_MEMORY, Shelf


@dataclass(frozen=True)
class BgenCalls:
    path: str
    content: str
    header: Header
    groups: Groups
    chunk: int
    splits: Splits
    ref_first: bool
    dtype = "uint16"

    @property
    def n_samples(self) -> int:
        return self.header.n_samples

    def read(self, start: int, stop: int, out: NDArray) -> None:
        decoder, places = Decoder(self.path, self.header), map(self.splits.locate, range(start, stop))
        with damage(self.path), reading(self.path), Path(self.path).open("rb") as file:
            rows = iter(out)
            for group, members in groupby(places, lambda place: place[0] // GROUP):
                sites = self._sites(file, group)
                wanted = [(sites[number % GROUP], allele) for number, allele in members]
                first = file.seek(wanted[0][0].data)
                stored = memoryview(file.read(wanted[-1][0].end - first))
                for site, allele in wanted:
                    counted = allele + (self.ref_first or len(site.alleles) == 1)
                    decoder.decode(stored[site.data - first : site.end - first], site, counted, next(rows))

    def _sites(self, file: IO[bytes], group: int) -> list[Site]:
        def walk() -> list[Site]:
            count = min(GROUP, self.header.n_sites - group * GROUP)
            sites = walk_sites(file, self.header, int(self.groups.starts[group]), count)
            if self.groups.checksums is None:
                return list(sites)
            try:
                if checksum(listed := list(sites)) == self.groups.checksums[group]:
                    return listed
            except ValueError:
                pass  # the index may point between two variants
            raise CalgwasError(
                f"{self.path}.bgi does not match {self.path}, after variant {group * GROUP:,}. Remove the index, or "
                "make it again with bgenix -index -clobber."
            )

        return kept((self.path, self.content, group), walk)


def open_bgen(path: str, sample: str | None, ref_first: bool, shelf: Shelf = IN_MEMORY) -> Fileset:
    """As in REGENIE, and in what PLINK 2 exports, the last allele is the reference unless `ref_first`."""
    import_extra("deflate", "bgen", "--bgen")
    if sample is None and Path(path).with_suffix(".sample").exists():
        sample = str(Path(path).with_suffix(".sample"))
    fingerprints = {name: fingerprint(name) for name in filter(None, (path, sample))}
    index, listed, warnings = Path(f"{path}.bgi"), None, []
    with damage(path), reading(path), Path(path).open("rb") as file:
        header, own_ids = read_header(path, file)
        if index.exists() and (listed := list_from_index(index, file, header, ref_first, shelf)) is None:
            warnings.append(f"{index} is not the index of {path} as it is now, and was not used.")
        variants, splits, groups = listed or list_from_file(file, header, ref_first, shelf)
    if sample is None and own_ids is None:
        raise CalgwasError(f"{path} holds no sample IDs. Give its .sample file with --sample.")
    if sample:
        samples, traits, types = read_oxford_sample(sample)
    else:
        samples, traits, types = make_samples(pl.Series(own_ids)), pl.DataFrame(), {}
    if len(samples) != header.n_samples:
        raise CalgwasError(f"{sample} has {len(samples):,} samples, but {path} has {header.n_samples:,}.")
    if sample and own_ids:
        warnings += compare_ids(samples, sample, pl.Series(own_ids), path)
    content = fingerprints[path] + (fingerprint(index) if listed else "")
    chunk = chunk_for(header.n_samples, "uint16")
    calls = BgenCalls(str(Path(path).absolute()), content, header, groups, chunk, splits, ref_first)
    return Fileset(
        path, sample or path, samples, traits, variants, calls, fingerprints, tuple(warnings), trait_types=types
    )

"""The search for relatives: its time, and its pairs beside those of `plink2 --make-king-table`.

python -m benchmarks.relatives FOLDER --samples 100000
python -m benchmarks.relatives FOLDER --bfile hapmap3
"""

import argparse
import subprocess
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl

import calgwas
from calgwas.gwas.relatives.pairs import LEAST_KINSHIP
from calgwas.gwas.simulate.cohort import draw_families
from calgwas.gwas.simulate.families import Meioses, draw_pedigree
from calgwas.io.genotypes.plink.files import write_plink
from calgwas.kernels.packed import pack
from calgwas.workflows.fit import command
from calgwas.workflows.simulate.cohort import sample_ids, variant_table

CHROMOSOMES, FST = 20, 0.1
PLINK_SAMPLES = 5000  # it takes all pairs, so it gets whole families up to this many samples


def simulate(prefix, n_samples, n_variants, related, missing=0.01, seed=0):
    """Mixed families of five ancestries, one admixed, with unlinked founders. Returns each sample's family."""
    rng = np.random.default_rng(seed)
    pedigree = draw_pedigree(n_samples, related, "mixed", rng)
    (founders, cohort), size = draw_families(pedigree, rng), n_variants // CHROMOSOMES
    ancestry = np.repeat(founders.ancestry, 2, axis=0).T.astype(np.float32)

    def chromosome(number):
        meioses, rows = Meioses(pedigree, CHROMOSOMES, int(rng.integers(2**62))), []
        for step, handed_down in zip(np.array_split(np.arange(size), meioses.n_steps), meioses, strict=False):
            shared = rng.uniform(0.05, 0.5, (len(step), 1))
            frequency = rng.beta(shared * (1 / FST - 1), (1 - shared) * (1 / FST - 1), (len(step), len(ancestry)))
            alleles = rng.random((len(step), ancestry.shape[1]), np.float32) < frequency.astype(np.float32) @ ancestry
            copies = np.add(*(alleles.view(np.int8).take(strand, axis=1) for strand in handed_down.T))
            copies.ravel()[rng.integers(max(copies.size, 1), size=round(missing * copies.size))] = -1
            rows.append(pack(copies))
        return variant_table(str(number), 10_000 * np.arange(1, size + 1)), np.concatenate(rows)

    samples = sample_ids(n_samples).with_columns(sex=cohort.sex, phenotype=rng.standard_normal(n_samples).round(4))
    write_plink(str(prefix), samples, map(chromosome, range(1, CHROMOSOMES + 1)))
    return dict(zip(samples["iid"], pedigree.family[pedigree.sampled].tolist(), strict=True))


def read_kin0(path):
    """Each pair's row, by the set of its two IIDs."""
    table = pl.read_csv(path, separator="\t", null_values="NA", schema_overrides={"IID1": pl.String, "IID2": pl.String})
    return {frozenset((row["IID1"], row["IID2"])): row for row in table.iter_rows(named=True)}


def count_found(ours, theirs):
    """How many of their pairs we have, and how many they have: to the second degree, and of the third."""
    close = {pair for pair, row in theirs.items() if row["KINSHIP"] >= 2 * LEAST_KINSHIP}
    return [(len(pairs & ours.keys()), len(pairs)) for pairs in (close, theirs.keys() - close)]


def search(bfile, out, threads):
    """Fit a trait of noise, and test one variant."""
    fam = [line.split() for line in Path(f"{bfile}.fam").read_text().splitlines()]
    noise = np.random.default_rng(0).standard_normal(len(fam))
    traits = pl.DataFrame({"FID": [row[0] for row in fam], "IID": [row[1] for row in fam], "noise": noise})
    with Path(f"{bfile}.bim").open() as bim:
        variant = bim.readline().split()[1]
    stage = command.fit_relatives

    def timed(*arguments):
        start = time.process_time()
        found = stage(*arguments)
        print(f"Processor time: {time.process_time() - start:.1f} s")
        return found

    with patch.object(command, "fit_relatives", timed):
        record = calgwas.assoc(bfile, traits, out=out, snps=variant, baseline="naive", threads=threads).record
    print(f"Elapsed: {record['seconds']['relatives']:.1f} s. {record['fit']['relatives']}")
    return read_kin0(f"{out}.kin0")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--bfile", help="in place of a simulation")
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--variants", type=int, default=36_000)
    parser.add_argument("--related", type=float, default=0.3)
    parser.add_argument("--threads", type=int, default=2)
    asked = parser.parse_args()
    asked.folder.mkdir(parents=True, exist_ok=True)
    bfile, peer = asked.bfile or asked.folder / "families", asked.folder / "plink"
    family = {} if asked.bfile else simulate(bfile, asked.samples, asked.variants, asked.related)
    ours = search(bfile, asked.folder / "run", asked.threads)
    flags = ["--bfile", bfile, "--make-king-table", "--king-table-filter", LEAST_KINSHIP, "--out", peer]
    if family:
        print(f"Pairs across families: {sum(len({family[name] for name in pair}) > 1 for pair in ours)}")
        kept = sorted(family, key=family.get)[:PLINK_SAMPLES]
        peer.with_suffix(".keep").write_text("".join(f"{name} {name}\n" for name in kept))
        flags += ["--keep", peer.with_suffix(".keep")]
    subprocess.run(["plink2", *map(str, flags), "--threads", str(asked.threads)], check=True, capture_output=True)
    theirs = read_kin0(peer.with_suffix(".kin0"))
    for degree, (found, total) in zip(("to the second", "of the third"), count_found(ours, theirs), strict=True):
        print(f"Of PLINK 2's {total:,} pairs {degree} degree, we have {found:,}.")
    if not family:
        print(f"Pairs that PLINK 2 lacks: {len(ours.keys() - theirs.keys()):,}")


if __name__ == "__main__":
    main()

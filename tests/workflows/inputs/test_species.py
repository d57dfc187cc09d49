from dataclasses import replace

import numpy as np
import pytest

from calgwas.gwas.chromosomes import Kind, kind_of, plain_name
from calgwas.io.genotypes.plink.files import open_plink
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.species import count_autosomes
from calgwas.workflows.runtime.journal import Journal, Listener


@pytest.mark.parametrize(
    ("numbers", "inbred", "autosomes"),
    [
        (range(1, 27), range(1, 27), 26),
        (range(1, 24), range(1, 24), 23),
        (range(1, 27), (), 26),
        (range(1, 27), (23, 24, 26), 22),
        ([*range(1, 20), 23], range(1, 24), 22),
    ],
    ids=["cotton", "inbred with 23", "sheep", "human", "mouse"],
)
def test_the_calls_tell_whether_23_is_x(cohort, tmp_path, numbers, inbred, autosomes):
    chromosomes = np.sort(np.resize(numbers, 800))
    copies = np.where(np.isin(chromosomes, inbred)[:, None], cohort.copies & 2, cohort.copies)
    data = replace(cohort, copies=copies, chromosomes=chromosomes).write(tmp_path / "data")
    assert count_autosomes(Dataset([open_plink(str(data))]), None, Journal(Listener())) == autosomes


def test_oxfords_padded_names_are_the_sex_chromosomes():
    kinds = [kind_of(name, 22) for name in ("0X", "0Y", "XY", "0M", "chr0x", "01", "0A")]
    assert kinds == [Kind.X, Kind.Y, Kind.PAR, Kind.MT, Kind.X, Kind.AUTOSOME, Kind.AUTOSOME]


def test_refseqs_names_are_known_for_humans_and_mice():
    assert [kind_of(name, 22) for name in ("NC_000023.11", "NC_012920.1", "NC_000086.8")] == [Kind.X, Kind.MT, Kind.X]
    assert [plain_name(name) for name in ("NC_000001.11", "NC_000085.7", "NC_037328.1")] == ["1", "19", "NC_037328.1"]

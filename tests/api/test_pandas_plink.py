"""`make test` runs these in an environment of their own: pandas-plink needs older libraries."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import calgwas
from calgwas.io.genotypes.plink.files import open_plink
from calgwas.kernels.packed import unpack
from tests.support import assert_same_table

pandas_plink = pytest.importorskip("pandas_plink")


def test_our_reader_agrees_with_it(bfile):
    theirs, ours = pandas_plink.read_plink1_bin(f"{bfile}.bed", ref="a0", verbose=False), open_plink(str(bfile))
    ours.calls.read(0, 800, packed := np.empty((800, 151), np.uint8))
    assert_array_equal(unpack(packed, 603), np.nan_to_num(theirs.values.T, nan=-1))
    assert ours.variants["effect_allele"].to_list() == list(theirs.a0.values)
    assert ours.samples["iid"].to_list() == list(theirs.iid.values)


@pytest.mark.parametrize("ref", ["a0", "a1"])
def test_what_it_returns_gives_the_filesets_table(bfile, expected, ref):
    array = pandas_plink.read_plink1_bin(f"{bfile}.bed", ref=ref, verbose=False)
    assert_same_table(calgwas.assoc(array).table, expected)
    with pytest.raises(calgwas.CalgwasError, match="which allele"):
        calgwas.assoc(array.compute())

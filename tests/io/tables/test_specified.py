"""Lists and tables whose format says how they are to be read."""

import numpy as np
import pytest

from calgwas.errors import CalgwasError
from calgwas.io.tables.kinship import read_pair_list
from calgwas.io.tables.samples import read_sample_table
from calgwas.io.tables.variant_sets import read_masks, read_regions


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "file").write_text(text)
        return str(path)

    return save


@pytest.mark.parametrize(
    ("text", "categories"),
    [
        ("M1 LoF|HC\n", ["LoF|HC"]),
        ("M1\tLoF;HC,a;b;c\n", ["LoF;HC", "a;b;c"]),
        ("M1,LoF|HC|x\n", ["LoF|HC|x"]),
        ('"M1" "LoF|HC"\n', ["LoF|HC"]),
        ("M1;LoF,missense\n", ["LoF", "missense"]),
        ("M1; LoF\n", ["LoF"]),
    ],
)
def test_a_masks_categories_stay_whole(saved, text, categories):
    assert read_masks(saved(text)) == {"M1": categories}


def test_a_regions_name_stays_whole(saved):
    assert read_regions(saved("1 5 9 a|b|c|d|e|f\n"))["gene"].to_list() == ["a|b|c|d|e|f"]


def test_joined_tables_must_have_one_header(saved):
    assert read_sample_table(saved("#IID a b\nx 1 2\n#IID a b\ny 3 4\n"), "P").values["a"].to_list() == ["1", "3"]
    with pytest.raises(CalgwasError, match="line 3: there is a second header"):
        read_sample_table(saved("IID a b\nx 1 2\nIID b a\ny 4 3\n"), "P")


def test_a_sample_called_0_is_no_line_of_types(saved):
    assert len(read_sample_table(saved("ID batch\n0 B\n1 C\n2 B\n"), "P").ids) == 3


def test_a_kinship_list_of_counts_gives_shares_and_one_of_na_is_refused(saved):
    header = "#IID1 IID2 NSNP HETHET IBS0 KINSHIP\n"
    listed = read_pair_list(saved(header + "a b 1000 200 0 0.25\na c 500 50 1 0.25\nb c 10 1 1 nan\n"), 0.04)
    assert np.array_equal(listed.evidence, [[1000, 500], [0.2, 0.1], [0, 0.002]]) and listed.n_unknown == 1
    with pytest.raises(CalgwasError, match="no kinship for any of its 1 pairs"):
        read_pair_list(saved(header + "a b 1000 0.2 0 NA\n"), 0.04)

"""A .bed as a zarr array, against the file's own bytes."""

import errno
import mmap
from dataclasses import replace

import numpy as np
import pytest

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.plink.bed_store import bed_array
from calgwas.io.genotypes.plink.files import open_plink


@pytest.mark.parametrize("maps", [True, False])
def test_any_rows_are_the_files_bytes_on_a_mount_with_maps_or_without(bfile, maps, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.ENODEV, "No such device")

    calls = replace(open_plink(str(bfile)).calls, chunk=64)
    if not maps:
        monkeypatch.setattr(mmap, "mmap", refuse)
    expected = np.fromfile(f"{bfile}.bed", np.uint8, offset=3).reshape(800, -1)
    assert bed_array(calls).chunks == (64, 151) and np.array_equal(bed_array(calls)[:], expected)
    for start, stop in ((0, 800), (64, 128), (63, 65), (700, 799)):
        calls.read(start, stop, (padded := np.zeros((stop - start, 160), np.uint8))[:, :151])
        assert np.array_equal(padded[:, :151], expected[start:stop])


def test_a_file_that_was_cut_since_it_was_opened_is_refused(cohort, tmp_path):
    calls = open_plink(str(cohort.write(tmp_path / "a"))).calls
    cohort.write(tmp_path / "a", slice(700))
    with pytest.raises(CalgwasError, match="changed while it was being read"):
        calls.read(0, 1, np.empty((1, 151), np.uint8))

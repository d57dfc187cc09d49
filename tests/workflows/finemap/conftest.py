import pytest

from tests.support import run
from tests.workflows.finemap.loci import RANGES, make_loci, write_traits


@pytest.fixture(scope="session")
def loci():
    return make_loci()


@pytest.fixture(scope="session")
def flags(loci, tmp_path_factory):
    """The genotypes and the fit. A scan lies beside those."""
    data = loci.write(tmp_path_factory.mktemp("finemap") / "data")
    traits = ["--pheno", write_traits(loci, data.with_name("traits")), "--pheno-name", "height", "ill"]
    run("assoc", "--bfile", data, *traits, "--no-report", "--out", data)
    return ["--bfile", data, "--fit", data.with_suffix(".fit")]


@pytest.fixture(scope="session")
def ranged(flags):
    run("finemap", *flags, "--range", *RANGES, "--write-covariance", "--out", out := flags[1].with_name("ranged"))
    return out

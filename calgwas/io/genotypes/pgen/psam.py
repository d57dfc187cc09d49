"""The samples of a PLINK 2 fileset."""

from pathlib import Path

import polars as pl

from calgwas.io.genotypes.fileset import make_samples, sex_and_traits
from calgwas.io.genotypes.plink.files import read_fam
from calgwas.io.genotypes.tidy import read_tidy
from calgwas.io.tables.samples import has_header, read_sample_table


def read_psam(path: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The samples, and their traits. As its specification says, fields beyond the header's are passed over."""
    lines = read_tidy(path, 1)
    names = [] if lines is None else list(lines.row(0))
    n_ids = 2 if names[:2] == ["#FID", "IID"] else int(names[:1] == ["#IID"])
    if lines is not None and n_ids and len(lines) > 1 and len({*names, "fid", "iid"}) == len(names) + 2:
        lines.columns = ["fid", "iid"][-n_ids:] + names[n_ids:]
        ids, values = lines[1:, :n_ids], lines[1:, n_ids:]
    elif has_header(path):
        table = read_sample_table(path, "PHENO", extra_fields=True)
        ids, values = table.ids, table.values
    else:
        return read_fam(path)
    parents = tuple(values[name] for name in ("PAT", "MAT") if name in values.columns)
    sex, traits = sex_and_traits(values.drop("PAT", "MAT", "SID", strict=False))
    return make_samples(ids["iid"], ids.get_column("fid", default=None), sex, parents), traits

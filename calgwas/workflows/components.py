"""`calgwas export --components`: a fit's principal components, as `plink2 --pca` writes them."""

import numpy as np
import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, locked, refuse_to_replace, with_suffix
from calgwas.io.tables.matching import id_columns
from calgwas.workflows.fit.stored import load_fit
from calgwas.workflows.runtime.journal import Journal, Listener, counted


def components_command(out: str, listener: Listener) -> None:
    source, path = with_suffix(out, ".fit"), with_suffix(out, ".eigenvec")
    with locked(out):
        stored = load_fit(source)
        components = stored.fit.ancestry.components().astype(np.float64)
        if not len(components):
            raise CalgwasError(f"{source} has no components. To get some where none is found, fit with --pcs.")
        refuse_to_replace([path], [source, *stored.about.inputs])
        samples = stored.samples.filter("analysed")
        ids = samples.select(pl.col(name).alias(name.upper()) for name in id_columns(samples, samples))
        columns = (pl.Series(f"PC{at}", one / np.linalg.norm(one)) for at, one in enumerate(components, 1))
        text = ids.with_columns(columns).write_csv(separator="\t", quote_style="never", float_precision=7)
        with atomic(path) as temporary:
            temporary.write_text(f"#{text}", "utf-8")
        Journal(listener).info(f"Wrote {path}, with {counted(len(components), 'component')}. It holds sample IDs.")

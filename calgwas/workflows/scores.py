"""`calgwas export --scores`: a fit's polygenic weights, as `plink2 --score` reads them."""

import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, locked, refuse_to_replace, with_suffix
from calgwas.workflows.fit.stored import load_fit
from calgwas.workflows.runtime.journal import Journal, Listener
from calgwas.workflows.runtime.outputs import table_labels


def scores_command(out: str, listener: Listener) -> None:
    journal, source = Journal(listener), with_suffix(out, ".fit")
    with locked(out):
        stored = load_fit(source)
        traits, outcomes = stored.fit.traits, stored.fit.outcomes
        if not (outcomes and len(outcomes[0].genetics.weights)):
            cause = "has" if len(stored.panel) else "is from an earlier calgwas, which kept"
            raise CalgwasError(f"{source} {cause} no polygenic weights. Fit again, with the default method.")
        variants = pl.read_csv(stored.panel[0].tobytes(), separator="\t", infer_schema=False)
        if repeated := len(variants) - variants["rsid"].n_unique():
            journal.warn(
                f"{repeated:,} of the fit's variants have the ID of another, and plink2 --score needs distinct IDs. "
                "Name them with plink2 --set-all-var-ids, and fit again."
            )
        paths = [with_suffix(out, f".{label}.scores.tsv") for label in table_labels([trait.name for trait in traits])]
        refuse_to_replace(paths, [source, *stored.about.inputs])
        for outcome, path in zip(outcomes, paths, strict=True):
            with atomic(path) as temporary:
                table = variants.clone().insert_column(2, pl.Series("weight", outcome.genetics.weights[0]))
                temporary.write_text(table.write_csv(separator="\t", quote_style="never"), "utf-8")
            journal.info(f"Wrote {path}, with {len(variants):,} variants.")

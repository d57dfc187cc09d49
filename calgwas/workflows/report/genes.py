"""The records of `calgwas genes` and `calgwas qtl`, which are all that the report needs of them."""

from contextlib import suppress

import msgspec

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import reading
from calgwas.workflows.runtime.outputs import genes_prefix
from calgwas.workflows.runtime.record import RunRecord

MADE_FROM = ("options", "panel", "eigenvalues")


def load_gene_tests(out: str) -> RunRecord | None:
    """None if no gene tests have this prefix."""
    if not (path := with_suffix(genes_prefix(out), ".json")).is_file():
        return None
    try:
        with reading(path):
            record = msgspec.json.decode(path.read_bytes(), type=RunRecord)
    except msgspec.MsgspecError as error:
        raise CalgwasError(f"{path} is not a record of calgwas genes ({error}). Run that again, or move it.") from error
    return record if any(trait.genes for trait in record.traits.values()) else None


def load_qtl(out: str) -> RunRecord | None:
    """None unless the last run with this prefix was of molecular traits."""
    with suppress(OSError, msgspec.MsgspecError):
        record = msgspec.json.decode(with_suffix(out, ".json").read_bytes(), type=RunRecord)
        return record if record.qtl else None
    return None


def of_one_fit(first: RunRecord, second: RunRecord) -> bool:
    """An older record does not name its fit, which is then known by what it was made from."""
    if first.fit.identity and second.fit.identity:
        return first.fit.identity == second.fit.identity
    made = (msgspec.json.encode([getattr(one.fit, name) for name in MADE_FROM]) for one in (first, second))
    return len(set(made)) == 1 and all(second.inputs.get(path, own) == own for path, own in first.inputs.items())

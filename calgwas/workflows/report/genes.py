"""The records of `calgwas genes` and `calgwas qtl`, which are all that the report needs of them."""

from contextlib import suppress

import msgspec

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import reading
from calgwas.workflows.runtime.outputs import genes_prefix
from calgwas.workflows.runtime.record import RunRecord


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

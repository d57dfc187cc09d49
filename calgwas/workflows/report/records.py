"""The records of `genes`, `finemap` and `qtl`, which are all that the report needs of them."""

from contextlib import suppress

import msgspec

from calgwas.errors import CalgwasError
from calgwas.io.atomic import with_suffix
from calgwas.io.files import reading
from calgwas.workflows.runtime.outputs import finemap_prefix, genes_prefix
from calgwas.workflows.runtime.record import RunRecord


def load_gene_tests(out: str) -> RunRecord | None:
    """None if no gene tests have this prefix."""
    record = _load(genes_prefix(out), "genes")
    return record if record and any(trait.genes for trait in record.traits.values()) else None


def load_finemapping(out: str) -> RunRecord | None:
    record = _load(finemap_prefix(out), "finemap")
    return record if record and any(trait.signals for trait in record.traits.values()) else None


def _load(prefix: str, command: str) -> RunRecord | None:
    if not (path := with_suffix(prefix, ".json")).is_file():
        return None
    try:
        with reading(path):
            return msgspec.json.decode(path.read_bytes(), type=RunRecord)
    except msgspec.MsgspecError as error:
        text = f"{path} is not a record of calgwas {command} ({error}). Run that again, or move it."
        raise CalgwasError(text) from error


def load_qtl(out: str) -> RunRecord | None:
    """None unless the last run with this prefix was of molecular traits."""
    with suppress(OSError, msgspec.MsgspecError):
        record = msgspec.json.decode(with_suffix(out, ".json").read_bytes(), type=RunRecord)
        return record if record.qtl else None
    return None

"""Telling whether two fits are the same one."""

import hashlib
import io
import json
import zipfile
from pathlib import Path

import numpy as np

from calgwas.io.files import damage, reading


def fit_identity(path: str | Path) -> str:
    """A hash of all that a scan takes from the fit, and of nothing that only says how it was made, such as a path.

    The archive lists a checksum of each array, so none is read.
    """
    with reading(path), Path(path).open("rb") as file, damage(path):
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read("metadata.npy")
                arrays = [(one.filename, one.file_size, one.CRC) for one in archive.infolist()]
        except zipfile.BadZipFile as error:
            raise ValueError(str(error)) from error
        constants = json.loads(np.load(io.BytesIO(text)).tobytes()) | {"about": None}
    content = [constants, sorted(one for one in arrays if one[0] != "metadata.npy")]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]

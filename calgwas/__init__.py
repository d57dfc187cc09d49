"""Genome-wide association with calibrated propensity scores.

`__all__` names the public API. The modules of this package are internal, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calgwas.errors import CalgwasError

if TYPE_CHECKING:
    from calgwas.api.commands import Fit, assoc, finemap, fit, genes, meta, qtl, scan
    from calgwas.api.results import FinemapResults, GeneResults, QtlResults, Results
    from calgwas.gwas.paper.any_treatment import Effect, estimate_effect

__version__ = "0.1.0"
__all__ = [
    "CalgwasError",
    "Effect",
    "FinemapResults",
    "Fit",
    "GeneResults",
    "QtlResults",
    "Results",
    "__version__",
    "assoc",
    "estimate_effect",
    "finemap",
    "fit",
    "genes",
    "meta",
    "qtl",
    "scan",
]


def __getattr__(name: str) -> Any:
    """The API is imported when it is first used, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'calgwas' has no attribute '{name}'")
    module = "gwas.paper.any_treatment" if "effect" in name.lower() else "api.commands"
    return getattr(import_module(f"calgwas.{module}"), name)


def __dir__() -> list[str]:
    return __all__

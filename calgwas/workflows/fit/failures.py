"""One trait's failure must not cost the others their results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calgwas.errors import TraitError


@dataclass(frozen=True)
class Failure:
    reason: str


def guarded(step: Callable[..., Any], *arguments: Any) -> Any:
    """What a step of one trait's fit returns, or why it failed."""
    try:
        found = step(*arguments)
    except TraitError as error:
        return Failure(f"{error}.")
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        return Failure(f"its model could not be fitted ({error}).")
    return found if _is_finite(found) else Failure("its model could not be fitted (some numbers overflowed).")


def _is_finite(found: Any) -> bool:
    if isinstance(found, np.ndarray | float):
        return bool(np.isfinite(found).all())
    return all(map(_is_finite, found if isinstance(found, tuple) else getattr(found, "__dict__", {}).values()))

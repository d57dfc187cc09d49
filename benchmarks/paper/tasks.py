"""Running one study in a worker process, which cannot import from `__main__`."""

import warnings

from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits


def run_study(task: tuple, threads: int) -> list[tuple[str, str, str, float]]:
    study, *arguments = task
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    with threadpool_limits(threads):
        return list(study(*arguments))

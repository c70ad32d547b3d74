"""Running replicates through joblib."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from bayesfrail._types import Seed
from bayesfrail.limits import MAX_REPLICATES, check_size

T = TypeVar("T")


def replicate(
    task: Callable[[np.random.Generator], T], count: int, seed: Seed, n_jobs: int | None, progress: bool, title: str
) -> list[T]:
    """Run ``task`` once for each of ``count`` independent random streams, and return the results in order.

    The streams are fixed before any work is shared out, so the results do not depend on ``n_jobs`` or the back end.
    """
    import joblib
    from rich.console import Console
    from rich.progress import track

    check_size(count, MAX_REPLICATES, "replicates", "Ask for fewer.")
    seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63, size=2)).spawn(count)
    backend = joblib.parallel.get_active_backend()[0]
    if n_jobs is None and type(backend).__name__ == "DaskDistributedBackend":
        n_jobs = -1
    streams = getattr(backend, "supports_return_generator", False)
    runner = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    results = runner(joblib.delayed(_run)(task, child) for child in seeds)
    if not progress:
        return list(results)
    return list(track(results, title, total=count, console=Console(stderr=True)))


def _run(task: Callable[[np.random.Generator], Any], seed: np.random.SeedSequence) -> Any:
    return task(np.random.default_rng(seed))

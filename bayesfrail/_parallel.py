"""Running replicates through joblib."""

from collections.abc import Callable
from typing import TypeVar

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
    entropy = np.random.default_rng(seed).integers(2**63, size=2)
    seeds = np.random.SeedSequence(entropy).spawn(count)

    backend, _ = joblib.parallel.get_active_backend()
    if n_jobs is None and type(backend).__name__ == "DaskDistributedBackend":
        n_jobs = -1  # the whole cluster
    yields_as_it_goes = getattr(backend, "supports_return_generator", False)
    runner = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if yields_as_it_goes else "list")
    results = runner(joblib.delayed(_run)(task, child) for child in seeds)
    if not progress:
        return list(results)
    return list(track(results, title, total=count, console=Console(stderr=True)))


def _run(task: Callable[[np.random.Generator], T], seed: np.random.SeedSequence) -> T:
    """One replicate, as a worker runs it."""
    return task(np.random.default_rng(seed))

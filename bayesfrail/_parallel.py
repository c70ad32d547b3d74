"""Running replicates through joblib."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from bayesfrail._types import Seed
from bayesfrail.limits import MAX_REPLICATES, check_size

T = TypeVar("T")
Task: TypeAlias = Callable[[np.random.Generator], T]


def check_replicates(count: int) -> None:
    """Refuse more than could be run."""
    check_size(count, MAX_REPLICATES, "replicates", "Ask for fewer.")


def replicate(task: Task[T], count: int, seed: Seed, n_jobs: int | None, progress: bool, title: str) -> list[T]:
    """Run one task ``count`` times, as ``run_each`` does."""
    check_replicates(count)
    return run_each([task for _ in range(count)], seed, n_jobs, progress, title)


def run_each(tasks: Sequence[Task[T]], seed: Seed, n_jobs: int | None, progress: bool, title: str) -> list[T]:
    """Run each task on a random stream of its own, and return the results in order.

    The streams are fixed before any work is shared out, so the results do not depend on ``n_jobs`` or the back end.
    """
    import joblib
    from rich.console import Console
    from rich.progress import track

    entropy = np.random.default_rng(seed).integers(2**63, size=2)
    seeds = np.random.SeedSequence(entropy).spawn(len(tasks))

    backend, _ = joblib.parallel.get_active_backend()
    if n_jobs is None and type(backend).__name__ == "DaskDistributedBackend":
        n_jobs = -1  # the whole cluster
    yields_as_it_goes = getattr(backend, "supports_return_generator", False)
    runner = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if yields_as_it_goes else "list")
    results = runner(joblib.delayed(_run)(task, child) for task, child in zip(tasks, seeds))
    if not progress:
        return list(results)
    return list(track(results, title, total=len(tasks), console=Console(stderr=True)))


def _run(task: Task[T], seed: np.random.SeedSequence) -> T:
    """One replicate, as a worker runs it."""
    return task(np.random.default_rng(seed))

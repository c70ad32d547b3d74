"""The weighted bootstrap."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayesfrail._parallel import replicate
from bayesfrail._types import Array, Seed
from bayesfrail.errors import ConvergenceWarning, check_fraction, warn
from bayesfrail.likelihood.model import Model
from bayesfrail.ml.engine import Estimate
from bayesfrail.ml.estimators import make_engine


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """``estimates`` has a row for each replicate; one that did not converge is all NaN, and counted in ``n_failed``."""

    estimate: pd.Series
    estimates: pd.DataFrame
    n_failed: int

    def vcov(self) -> pd.DataFrame:
        return self.estimates.cov()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The fit's own estimates, with the replicates' standard deviation and percentile interval."""
        tail = (1 - check_fraction("level", level)) / 2
        lower, upper = self.estimates.quantile(tail), self.estimates.quantile(1 - tail)
        return pd.DataFrame({"estimate": self.estimate, "se": self.estimates.std(), "lower": lower, "upper": upper})

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.estimates)} replicates, {self.n_failed} failed\n{self.summary()}"


def _refit(model: Model, method: str, ties: str, near: Estimate, rng: np.random.Generator) -> Array:
    # A cluster counted w times stands for w clusters, whose exponential weights sum to a gamma variable.
    data = model.data
    drawn = rng.gamma(data.cluster_copies)
    drawn = np.maximum(drawn * data.cluster_copies.sum() / drawn.sum(), 1e-12)
    weights = data.weights.scaled((drawn / data.cluster_copies)[data.cluster])
    engine = make_engine(model.with_fields(weights=weights), method, ties)
    estimate = engine.fit(near)
    values = model.reported(engine.parameters(estimate.maximum.x[None]))[0]
    return np.full(len(values), np.nan) if estimate.message else values


def bootstrap(
    model: Model, method: str, ties: str, estimate: Estimate, reps: int, seed: Seed, n_jobs: int | None, progress: bool
) -> Bootstrap:
    values = replicate(partial(_refit, model, method, ties, estimate), reps, seed, n_jobs, progress, "Bootstrap")
    estimates = pd.DataFrame(values, columns=model.labels)
    if failed := int(estimates.isna().any(axis=1).sum()):
        warn(
            f"{failed} of {reps} bootstrap replicates did not converge, and are missing from the summary.",
            ConvergenceWarning,
        )
    own = model.reported(make_engine(model, method, ties).parameters(estimate.maximum.x[None]))[0]
    return Bootstrap(pd.Series(own, model.labels), estimates, failed)

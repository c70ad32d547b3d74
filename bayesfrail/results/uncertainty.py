"""From a quantity's values under several parameter values to an estimate and an interval."""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import critical
from bayesfrail.errors import check_fraction

Summary = tuple[Array, Array, Array]
Monotone = Callable[[Array], Array] | None


def square_root(covariance: Array, leading: int = 0) -> Array:
    """Columns whose outer products sum to ``covariance``; none if it is unknown.

    Only the first ``leading`` columns move the first ``leading`` rows.
    """
    if not np.isfinite(covariance).all():
        return np.zeros((len(covariance), 0))
    if leading:
        top = square_root(covariance[:leading, :leading])
        sd = np.sqrt(np.diag(covariance)[:leading]) + 1e-300
        cross = np.linalg.lstsq(top / sd[:, None], covariance[:leading, leading:] / sd[:, None], rcond=1e-7)[0].T
        rest = square_root(covariance[leading:, leading:] - cross @ cross.T)
        return np.block([[top, np.zeros((leading, len(rest)))], [cross, rest]])
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd + (sd == 0), sd + (sd == 0)))
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))


class Spread:
    sampled: bool

    def summarise(self, values: Array, level: float, then: Monotone = None) -> Summary:
        """Reduce the first axis of positive ``values`` to the estimate and the bounds of ``then(values)``."""
        raise NotImplementedError


class Draws(Spread):
    """The values are posterior draws: their mean and equal-tailed interval."""

    sampled = True

    @np.errstate(invalid="ignore", over="ignore")
    def summarise(self, values: Array, level: float, then: Monotone = None) -> Summary:
        """Where some draws are infinite their mean says nothing, and the median takes its place."""
        values = values if then is None else then(values)
        ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, 0, -1)), axis=-1)

        def quantile(p: float) -> Array:
            below, share = divmod(p * (len(values) - 1), 1)
            low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, len(values) - 1)]
            return np.where(np.isinf(high), high, low + share * (high - low))

        tail = (1 - check_fraction("level", level)) / 2
        return (
            np.where(np.isinf(ordered[..., -1]), quantile(0.5), ordered.mean(axis=-1)),
            quantile(tail),
            quantile(1 - tail),
        )


class Delta(Spread):
    """The values are at the estimate, then a small step along each column of the covariance's square root.

    The interval is the delta method's, on the log scale.
    """

    STEP = 1e-4
    sampled = False

    def __init__(self, known: bool) -> None:
        self.known = known

    @np.errstate(all="ignore")
    def summarise(self, values: Array, level: float, then: Monotone = None) -> Summary:
        estimate = values[0]
        se = np.sqrt(np.sum(np.log(values[1:] / estimate) ** 2, axis=0)) / self.STEP
        se = np.where((estimate == 0) | np.isinf(estimate), 0.0, se) if self.known else se * np.nan
        factor = np.exp(critical(level) * se)
        ends = [estimate, estimate / factor, estimate * factor]
        estimate, one, other = ends if then is None else map(then, ends)
        return estimate, np.minimum(one, other), np.maximum(one, other)

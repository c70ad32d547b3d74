"""A frailty given a history in which some rows may be cured."""

from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import Gaps, History
from bayesfrail.kernels.frailty.cure import histories, integrals
from bayesfrail.kernels.frailty.laplace_transform import Transform


class CureEvidence(NamedTuple):
    """The members of ``frailty.Evidence``; and values by curable rows, the mean frailty, which is 0 if cured."""

    log: Array
    mean: Array
    mean_at_risk: Array


def _for_kernels(history: History, theta: Array, density: tuple[float, ...] | None) -> histories.Histories:
    assert history.curable is not None and density is not None
    gaps = history.gaps
    if gaps is None:
        nowhere = np.zeros(0, np.int64)
        gaps = Gaps(np.zeros((len(theta), 0)), nowhere, nowhere)
    return histories.Histories(
        events=np.ascontiguousarray(history.events, np.int64),
        exposure=np.ascontiguousarray(history.exposure, float),
        gaps=np.ascontiguousarray(gaps.cumhaz, float),
        first_gap=np.ascontiguousarray(gaps.first, np.int64),
        last_gap=np.ascontiguousarray(gaps.last, np.int64),
        cumhaz=np.ascontiguousarray(history.curable.cumhaz, float),
        logit=np.ascontiguousarray(history.curable.logit, float),
        first=np.ascontiguousarray(history.curable.first, np.int64),
        last=np.ascontiguousarray(history.curable.last, np.int64),
        theta=np.ascontiguousarray(theta, float),
        density=np.array(density),
    )


def evidence(law: Transform, density: tuple[float, ...] | None, history: History, theta: Array) -> CureEvidence:
    """Under a law with this transform and density."""
    addresses = (integrals.integrate.address, law.tabulate.address, law.integrate.address)
    return CureEvidence(*histories.by_values(*addresses, _for_kernels(history, theta, density)))


def quantiles(density: tuple[float, ...] | None, history: History, theta: Array, p: Array) -> Array:
    """Of the frailties; ``p`` is values by clusters."""
    found = np.empty(p.shape)

    def fill(first: int, last: int) -> None:
        own = slice(first, last)
        given = _for_kernels(history.under(own), theta[own], density)
        found[own] = histories.quantile(given, np.ascontiguousarray(p[own], float))

    thread_pool.at_once(fill, len(found))
    return found

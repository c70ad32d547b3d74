"""Cluster integrals: the ways in which a cluster's rows combine with its frailty ``w``, and the choice among them.

A cluster's likelihood is the mean over ``w`` of a product with a factor for each row. Each class gives that factor for
a row with the cumulative hazard ``H`` at ``w = 1``. A cluster's *exposure* is the sum of its rows' ``H``.

A new integral is a subclass, its kernel in ``kernels.loglik.integrals``, and a case in ``choose_cluster_integral``. If
its predictions differ too, ``results.hazards.build`` pairs it with a ``Hazard``, which builds its kind of ``History``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.kernels.frailty.cure.integrals import integrate_cure_clusters
from bayesfrail.kernels.loglik import multi_event
from bayesfrail.kernels.loglik.integrals import cure, interval_censoring, right_censoring
from bayesfrail.kernels.loglik.spec import IntegralKernelSpec


@dataclass(frozen=True)
class ClusterIntegral(ABC):
    """The integral over a cluster's frailty of the product of its rows' likelihoods.

    Attributes
    ----------
    frailty : Frailty
    has_sufficient_statistics : bool
        Whether a cluster's count and exposure for each type of event are all that its rows say of its frailty. A row
        can then be taken out of a history by subtraction.
    is_laplace_derivative : bool
        Whether the integral is ``(-1)**d L^(d)(s)``, for one count ``d``, one exposure ``s`` and the frailty's Laplace
        transform ``L``. Its second derivatives then have a closed form.
    """

    frailty: Frailty
    has_sufficient_statistics: ClassVar[bool] = False
    is_laplace_derivative: ClassVar[bool] = False

    @abstractmethod
    def kernel_spec(self) -> IntegralKernelSpec:
        """Return the kernel that computes the integral in the parametric likelihood, and what that needs."""

    def conditioning_cost(self, cluster: Array) -> int:
        """Return about how many rows are visited to condition each row on its cluster. ``cluster`` is ``(n_rows,)``."""
        return len(cluster)


class RightCensoredIntegral(ClusterIntegral):
    """Each row has the factor ``exp(-w H)``, times ``w`` and its hazard if it ends in the event."""

    has_sufficient_statistics = True
    is_laplace_derivative = True

    def kernel_spec(self) -> IntegralKernelSpec:
        return IntegralKernelSpec(right_censoring.integrate)


class IntervalCensoredIntegral(ClusterIntegral):
    """A row whose event lies in an interval has the factor ``exp(-w H(lower)) - exp(-w H(upper))``."""

    def kernel_spec(self) -> IntegralKernelSpec:
        return IntegralKernelSpec(interval_censoring.integrate, self.frailty.density_coefficients)


class CureIntegral(ClusterIntegral):
    """A row is cured with probability ``p``, so one without an event has the factor ``p + (1 - p) exp(-w H)``.

    Any other has ``1 - p`` times its factor without a cure, whether its time is exact or interval-censored.
    """

    def kernel_spec(self) -> IntegralKernelSpec:
        if self.frailty is NO_FRAILTY:
            return IntegralKernelSpec(cure.integrate_without_frailty)
        density = self.frailty.density_coefficients
        return IntegralKernelSpec(cure.integrate_with_frailty, density, subroutine=integrate_cure_clusters)

    def conditioning_cost(self, cluster: Array) -> int:
        return int(np.sum(np.bincount(cluster) ** 2))  # each row's integral goes through the others of its cluster


class PooledEventsIntegral(ClusterIntegral):
    """Each of several types of event has the frailty ``w`` or none, so those that have it pool their exposures."""

    has_sufficient_statistics = True

    def kernel_spec(self) -> IntegralKernelSpec:
        return IntegralKernelSpec(multi_event.integrate_pooled)


class LoadingsIntegral(ClusterIntegral):
    """Each of several types of event has the frailty ``w**loading``, which takes quadrature."""

    has_sufficient_statistics = True

    def kernel_spec(self) -> IntegralKernelSpec:
        return IntegralKernelSpec(multi_event.integrate_with_loadings, self.frailty.density_coefficients)


def choose_cluster_integral(
    frailty: Frailty,
    *,
    has_intervals: bool = False,
    has_cure: bool = False,
    is_multi_event: bool = False,
    has_loadings: bool = False,
) -> ClusterIntegral:
    """Return a model's cluster integral. ``has_loadings`` means that some loading is not fixed at 1 or 0."""
    if is_multi_event:
        return LoadingsIntegral(frailty) if has_loadings else PooledEventsIntegral(frailty)
    if has_cure:
        return CureIntegral(frailty)
    return IntervalCensoredIntegral(frailty) if has_intervals else RightCensoredIntegral(frailty)

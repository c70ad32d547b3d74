"""Values of a model's parameters, as its likelihood and its predictions take them."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array, RowSelection
from bayesfrail.model.group_effects import GroupParameters


@dataclass(frozen=True)
class Parameters:
    """A stack of parameter sets, such as posterior draws, along the first axis.

    Attributes
    ----------
    beta : array
        The coefficients on the user's scale, ``(n_sets, n_coefficients)``.
    phi : array
        The baseline kernel's unconstrained parameters, ``(n_sets, n_strata, n_phi)``. A nonparametric baseline has
        none, and ``model.stacking`` describes the shape for several events.
    theta : array
        The frailty's parameter, ``(n_sets,)``: 0 without a frailty. If it varies by cluster, ``(n_sets, n_strata)``.
    groups : GroupParameters, optional
        Present if the model has group terms.
    loadings : array, optional
        The power of a shared frailty in each event after the first, ``(n_sets, n_events - 1)``.
    """

    beta: Array
    phi: Array
    theta: Array
    groups: GroupParameters | None = None
    loadings: Array | None = None

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, chosen: RowSelection) -> "Parameters":
        """Return the chosen parameter sets."""
        groups = None if self.groups is None else self.groups.take(chosen)
        loadings = None if self.loadings is None else self.loadings[chosen]
        return Parameters(self.beta[chosen], self.phi[chosen], self.theta[chosen], groups, loadings)

    def mean(self) -> "Parameters":
        """Return the mean of the parameter sets, as a stack of one."""

        def average(values: Array) -> Array:
            return values.mean(axis=0, keepdims=True)

        groups = None if self.groups is None else GroupParameters(*map(average, self.groups))
        loadings = None if self.loadings is None else average(self.loadings)
        return Parameters(average(self.beta), average(self.phi), average(self.theta), groups, loadings)

    @property
    def theta_and_loadings(self) -> Array:
        """``theta`` followed by any loadings, as the likelihood takes them: ``(n_sets, 1 + n_loadings)``."""
        theta = self.common_theta[:, None]
        return theta if self.loadings is None else np.hstack([theta, self.loadings])

    @property
    def required_groups(self) -> GroupParameters:
        """``groups``, for callers that need the model to have group terms."""
        assert self.groups is not None
        return self.groups

    def with_group_effects(self, effects: Array) -> "Parameters":
        """Return a copy with these effects of the latent group terms, ``(n_sets, n_effects)``."""
        return replace(self, groups=self.required_groups._replace(effects=effects))

    @property
    def has_varying_theta(self) -> bool:
        return self.theta.ndim > 1

    @property
    def common_theta(self) -> Array:
        """The ``theta`` that all clusters share, ``(n_sets,)``. It is an error if they differ."""
        if self.has_varying_theta:
            raise ValueError(
                "theta varies by cluster, so there is no one frailty distribution. See frailties() instead."
            )
        return self.theta

    def collapse_constant_theta(self) -> "Parameters":
        """Return the parameters with ``theta`` reduced to ``(n_sets,)``, if it is the same in every stratum."""
        if self.has_varying_theta and (self.theta == self.theta[:, :1]).all():
            return replace(self, theta=np.ascontiguousarray(self.theta[:, 0]))
        return self

    def _theta_by_stratum(self) -> Array:
        return np.broadcast_to(self.theta.reshape(len(self), -1), self.phi.shape[:2])

    def concatenate_columns(self, other: "Parameters") -> "Parameters":
        """Return the parameters with the columns of ``other.beta``, and the strata of ``other``, appended."""
        beta = np.concatenate([self.beta, other.beta], axis=1)
        phi = np.concatenate([self.phi, other.phi], axis=1)
        theta = np.concatenate([self._theta_by_stratum(), other._theta_by_stratum()], axis=1)
        return Parameters(beta, phi, theta).collapse_constant_theta()

    def theta_for_strata(self, stratum: Array) -> Array:
        """Return ``theta`` for clusters in these strata: ``(n_sets, n_clusters)``, or ``(n_sets, 1)`` if common."""
        return self.theta[:, stratum] if self.has_varying_theta else self.theta[:, None]

"""Values of a model's parameters, as its likelihood and its predictions take them."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array, RowSelection
from bayesfrail.model.group_effects import GroupParameters


@dataclass(frozen=True)
class Parameters:
    """Several values along the first axis: posterior draws, say.

    Attributes
    ----------
    beta : array
        Values by covariates, on the user's scale.
    phi : array
        Values by strata by the baseline kernel's parameters, of which the nonparametric baseline has none.
    theta : array
        0 without a frailty. Where it varies between clusters, it is values by strata.
    groups : GroupValues, optional
        If the model has group terms.
    loadings : array, optional
        Values by the events after the first, if several share a frailty.
    """

    beta: Array
    phi: Array
    theta: Array
    groups: GroupParameters | None = None
    loadings: Array | None = None

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, chosen: RowSelection) -> "Parameters":
        """Some of the values."""
        groups = None if self.groups is None else self.groups.take(chosen)
        loadings = None if self.loadings is None else self.loadings[chosen]
        return Parameters(self.beta[chosen], self.phi[chosen], self.theta[chosen], groups, loadings)

    @property
    def theta_and_loadings(self) -> Array:
        """Values by ``theta`` and then any loadings, as the likelihood takes them."""
        theta = self.common_theta[:, None]
        return theta if self.loadings is None else np.hstack([theta, self.loadings])

    @property
    def required_groups(self) -> GroupParameters:
        """``groups``, for what works only with group terms."""
        assert self.groups is not None
        return self.groups

    def with_group_effects(self, effects: Array) -> "Parameters":
        """With these effects of the latent group terms."""
        return replace(self, groups=self.required_groups._replace(effects=effects))

    @property
    def has_varying_theta(self) -> bool:
        return self.theta.ndim > 1

    @property
    def common_theta(self) -> Array:
        """For what needs all the clusters to have one."""
        if self.has_varying_theta:
            raise ValueError("theta varies by cluster, so there is no one frailty law. See frailties() instead.")
        return self.theta

    def collapse_constant_theta(self) -> "Parameters":
        """With one ``theta`` for each value, unless it varies."""
        if self.has_varying_theta and (self.theta == self.theta[:, :1]).all():
            return replace(self, theta=np.ascontiguousarray(self.theta[:, 0]))
        return self

    def _theta_by_stratum(self) -> Array:
        return np.broadcast_to(self.theta.reshape(len(self), -1), self.phi.shape[:2])

    def concatenate_columns(self, other: "Parameters") -> "Parameters":
        """With another's columns of ``beta`` and strata after these."""
        beta = np.concatenate([self.beta, other.beta], axis=1)
        phi = np.concatenate([self.phi, other.phi], axis=1)
        theta = np.concatenate([self._theta_by_stratum(), other._theta_by_stratum()], axis=1)
        return Parameters(beta, phi, theta).collapse_constant_theta()

    def theta_for_strata(self, stratum: Array) -> Array:
        """Values by the clusters in these strata or, unless it varies, by 1."""
        return self.theta[:, stratum] if self.has_varying_theta else self.theta[:, None]

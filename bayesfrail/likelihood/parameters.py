"""Values of a model's parameters, as its likelihood and its predictions take them."""

from dataclasses import dataclass

from bayesfrail._types import Array, Selection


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
        0 without a frailty.
    """

    beta: Array
    phi: Array
    theta: Array

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, chosen: Selection) -> "Parameters":
        """Some of the values."""
        return Parameters(self.beta[chosen], self.phi[chosen], self.theta[chosen])

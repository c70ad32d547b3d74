"""What a fit offers to a comparison: a maximised likelihood, or a cross-validation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.weights import weighted_sd
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.results.compare.pairing import pair

_ROUNDING = 1e-8  # of a unit's log predictive density


@dataclass(frozen=True)
class Support(ABC):
    """How well a model fits its data."""

    model: Model

    @abstractmethod
    def mismatch(self, other: Self) -> str:
        """Why it cannot be set beside that of another model of the same rows, or nothing."""

    @classmethod
    @abstractmethod
    def table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        """A row for each model, best first."""


@dataclass(frozen=True)
class Criteria(Support):
    """The log-likelihood at an estimate.

    Attributes
    ----------
    loglik, aic, bic : float
    ties : str
        How a partial likelihood treats them.
    maximised : bool
        Whether the estimate is the likelihood's maximum.
    ignores_dependence : bool
        Whether the fit is cluster-robust, with a likelihood that takes the events of a cluster as independent.
    doubts : mapping
        By a coefficient's label, the warning that a test of it should give.
    """

    loglik: float
    aic: float
    bic: float
    ties: str
    maximised: bool
    ignores_dependence: bool
    doubts: Mapping[str, str]

    @property
    def _partial(self) -> bool:
        return self.model.has_steps

    def _strata(self) -> str:
        data = self.model.event.data
        return data.fingerprint(data.rows.stratum)

    def mismatch(self, other: Self) -> str:
        if self._partial != other._partial:
            return "a nonparametric baseline's likelihood is on another scale than a parametric one's."
        if self._partial and (self.ties != other.ties or self._strata() != other._strata()):
            return "partial likelihoods with different strata or ties are on different scales."
        return ""

    @classmethod
    def table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        """``weight`` is Akaike's."""
        rows = [(own.loglik, own.model.n_free, own.aic, own.bic) for own in named.values()]
        table = pd.DataFrame(rows, list(named), ["loglik", "df", "aic", "bic"]).sort_values("aic")
        table["delta_aic"] = table["aic"] - table["aic"].min()
        odds = np.exp(-table["delta_aic"] / 2)
        table["weight"] = odds / odds.sum()
        return table[["loglik", "df", "aic", "delta_aic", "weight", "bic"]]


class LeftOut(NamedTuple):
    """The expected log predictive density with its error and effective parameters; and each cluster's part."""

    elpd: float
    se: float
    p: float
    by_cluster: Array
    n_unreliable: int


def _pairing_matters(one: Array, other: Array, doubt: Array) -> bool:
    """Whether units that may have been confused differ under both models."""
    by_doubt = pd.DataFrame({"one": one, "other": other}).groupby(doubt)
    return bool((by_doubt.max() - by_doubt.min() > _ROUNDING).all(axis=1).any())


@dataclass(frozen=True)
class CrossValidation(Support):
    """Leaving out one cluster at a time, which ``run`` does when it is needed."""

    run: Callable[[], LeftOut]

    def mismatch(self, other: Self) -> str:
        if sorted(self.model.data.cluster_hashes()) == sorted(other.model.data.cluster_hashes()):
            return ""
        if self.model.groups.integrated or other.model.groups.integrated:
            return (
                "LOO leaves out different units (clusters) in them, since a (1 | g) that is integrated out is a "
                "cluster. Give both the cluster() of a finer unit, such as the row, with frailty='none'."
            )
        return (
            "LOO leaves out different units (clusters) in them. Give both the same cluster(), "
            "with frailty='none' for the one without frailty."
        )

    @classmethod
    def table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        results = {name: own.run() for name, own in named.items()}
        best = max(results, key=lambda name: results[name].elpd)
        of_best = results[best].by_cluster
        copies = named[best].model.data.cluster_copies
        rows = {}
        for name, result in results.items():
            order, doubt = pair(named[best].model.data, named[name].model.data)
            if _pairing_matters(of_best, result.by_cluster[order], doubt):
                warn(
                    f"Some units of {name!r} and {best!r} have the same outcomes and nothing that tells them apart, so "
                    "dse may be wrong. Fit both to tables with the same index or cluster labels."
                )
            differences = result.by_cluster[order] - of_best
            rows[name] = {
                "elpd": result.elpd,
                "se": result.se,
                "p": result.p,
                "elpd_diff": copies @ differences,
                "dse": np.sqrt(copies.sum()) * weighted_sd(differences, copies),
                "n_high_k": result.n_unreliable,
            }
        return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)

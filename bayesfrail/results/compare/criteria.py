"""What a fit offers to a comparison: a maximised likelihood, or a cross-validation.

Which cluster of one fit is which of another's, where both have the same outcomes in the same clusters.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_sd
from bayesfrail.errors import warn
from bayesfrail.model.model import Model


class ClusterMatching(NamedTuple):
    """``other``'s clusters in the order of the first's; and for each, a number shared by any that may be confused."""

    order: Array
    ambiguity_key: Array


def _signatures(first: SurvivalData, other: SurvivalData) -> tuple[Array, Array]:
    """A hash of each cluster's outcomes, and of every column of the user's in which the two tables agree."""
    both = (first, other)
    rows = [data.row_hashes() for data in both]
    for name in first.source_frame.columns.intersection(other.source_frame.columns):
        with contextlib.suppress(TypeError):  # cells such as lists have no hash
            columns = [pd.util.hash_pandas_object(data.source_frame[name], index=False).to_numpy() for data in both]
            refined = [pd.util.hash_array(so_far + column) for so_far, column in zip(rows, columns)]
            in_first, in_other = map(SurvivalData.cluster_hashes, both, refined)
            if np.array_equal(np.sort(in_first), np.sort(in_other)):
                rows = refined
    in_first, in_other = map(SurvivalData.cluster_hashes, both, rows)
    return in_first, in_other


def _by_label(first: SurvivalData, other: SurvivalData) -> Array | None:
    """Labels are also tried as text, which is how a saved fit may hold them."""
    for ours, theirs in [
        (first.cluster_labels, other.cluster_labels),
        (first.cluster_labels.map(str), other.cluster_labels.map(str)),
    ]:
        if ours.is_unique and theirs.is_unique:
            order = theirs.get_indexer(ours)
            if (order >= 0).all():
                return order
    return None


def _by_position(first: SurvivalData, other: SurvivalData) -> Array | None:
    """If the two tables have their rows in the same order."""
    order = np.zeros(len(first.cluster_labels), np.int64)
    order[first.cluster] = other.cluster
    same_rows = np.array_equal(first.row_hashes(), other.row_hashes())
    return order if same_rows and np.array_equal(order[first.cluster], other.cluster) else None


def match_clusters(first: SurvivalData, other: SurvivalData) -> ClusterMatching:
    """By label or else by position, where that pairs equal data; otherwise by the data themselves."""
    in_first, in_other = _signatures(first, other)
    for order in (_by_label(first, other), _by_position(first, other)):
        if order is not None and np.array_equal(in_first, in_other[order]):
            return ClusterMatching(order, ambiguity_key=np.arange(len(order)))
    order = np.empty(len(in_first), np.int64)
    order[np.argsort(in_first, kind="stable")] = np.argsort(in_other, kind="stable")
    return ClusterMatching(order, ambiguity_key=in_first)


_ROUNDING = 1e-8  # of a unit's log predictive density


@dataclass(frozen=True)
class ComparisonCriterion(ABC):
    """How well a model fits its data."""

    model: Model

    @abstractmethod
    def why_incomparable(self, other: Self) -> str:
        """Why it cannot be set beside that of another model of the same rows, or nothing."""

    @classmethod
    @abstractmethod
    def ranking_table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        """A row for each model, best first."""


@dataclass(frozen=True)
class InformationCriteria(ComparisonCriterion):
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
    is_maximum_likelihood: bool
    ignores_dependence: bool
    coefficient_warnings: Mapping[str, str]

    @property
    def _partial(self) -> bool:
        return self.model.is_nonparametric

    def _strata(self) -> str:
        data = self.model.event.data
        return data.fingerprint(data.rows.stratum)

    def why_incomparable(self, other: Self) -> str:
        if self._partial != other._partial:
            return "a nonparametric baseline's likelihood is on another scale than a parametric one's."
        if self._partial and (self.ties != other.ties or self._strata() != other._strata()):
            return "partial likelihoods with different strata or ties are on different scales."
        return ""

    @classmethod
    def ranking_table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        """``weight`` is Akaike's."""
        rows = [(own.loglik, own.model.n_free, own.aic, own.bic) for own in named.values()]
        table = pd.DataFrame(rows, list(named), ["loglik", "df", "aic", "bic"]).sort_values("aic")
        table["delta_aic"] = table["aic"] - table["aic"].min()
        odds = np.exp(-table["delta_aic"] / 2)
        table["weight"] = odds / odds.sum()
        return table[["loglik", "df", "aic", "delta_aic", "weight", "bic"]]


class LooResult(NamedTuple):
    """The expected log predictive density with its error and effective parameters; and each cluster's part."""

    elpd: float
    se: float
    p_loo: float
    elpd_by_cluster: Array
    n_high_k: int


def _pairing_matters(one: Array, other: Array, doubt: Array) -> bool:
    """Whether units that may have been confused differ under both models."""
    by_doubt = pd.DataFrame({"one": one, "other": other}).groupby(doubt)
    return bool((by_doubt.max() - by_doubt.min() > _ROUNDING).all(axis=1).any())


@dataclass(frozen=True)
class CrossValidation(ComparisonCriterion):
    """Leaving out one cluster at a time, which ``run`` does when it is needed."""

    compute_loo: Callable[[], LooResult]

    def why_incomparable(self, other: Self) -> str:
        if sorted(self.model.data.cluster_hashes()) == sorted(other.model.data.cluster_hashes()):
            return ""
        if self.model.groups.integrated_term or other.model.groups.integrated_term:
            return (
                "LOO leaves out different units (clusters) in them, since a (1 | g) that is integrated out is a "
                "cluster. Give both the cluster() of a finer unit, such as the row, with frailty='none'."
            )
        return (
            "LOO leaves out different units (clusters) in them. Give both the same cluster(), "
            "with frailty='none' for the one without frailty."
        )

    @classmethod
    def ranking_table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        results = {name: own.compute_loo() for name, own in named.items()}
        best = max(results, key=lambda name: results[name].elpd)
        of_best = results[best].elpd_by_cluster
        copies = named[best].model.data.cluster_frequencies
        rows = {}
        for name, result in results.items():
            order, doubt = match_clusters(named[best].model.data, named[name].model.data)
            if _pairing_matters(of_best, result.elpd_by_cluster[order], doubt):
                warn(
                    f"Some units of {name!r} and {best!r} have the same outcomes and nothing that tells them apart, so "
                    "dse may be wrong. Fit both to tables with the same index or cluster labels."
                )
            differences = result.elpd_by_cluster[order] - of_best
            rows[name] = {
                "elpd": result.elpd,
                "se": result.se,
                "p": result.p_loo,
                "elpd_diff": copies @ differences,
                "dse": np.sqrt(copies.sum()) * weighted_sd(differences, copies),
                "n_high_k": result.n_high_k,
            }
        return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)

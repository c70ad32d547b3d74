"""The criteria by which fits are compared: AIC and BIC, or leave-one-cluster-out cross-validation (LOO).

The standard error of a difference in LOO pairs the clusters of two fits, whose tables may order or label them
differently. ``match_clusters`` finds that pairing.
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
    """A pairing of the clusters of two fits. Both arrays are ``(n_clusters,)``, in the first fit's order.

    ``order`` is the index of each cluster in the other fit. Clusters that may have been confused with one another share
    an ``ambiguity_key``.
    """

    order: Array
    ambiguity_key: Array


def _cluster_signatures(first: SurvivalData, other: SurvivalData) -> tuple[Array, Array]:
    """Return, for each table, a hash of each cluster's outcomes and of every column in which the tables agree."""
    both = (first, other)
    row_hashes = [data.row_hashes() for data in both]
    for name in first.source_frame.columns.intersection(other.source_frame.columns):
        with contextlib.suppress(TypeError):  # cells such as lists have no hash
            column_hashes = [
                pd.util.hash_pandas_object(data.source_frame[name], index=False).to_numpy() for data in both
            ]
            refined = [pd.util.hash_array(so_far + column) for so_far, column in zip(row_hashes, column_hashes)]
            in_first, in_other = map(SurvivalData.cluster_hashes, both, refined)
            if np.array_equal(np.sort(in_first), np.sort(in_other)):
                row_hashes = refined
    in_first, in_other = map(SurvivalData.cluster_hashes, both, row_hashes)
    return in_first, in_other


def _match_by_label(first: SurvivalData, other: SurvivalData) -> Array | None:
    """Return the index in ``other`` of each of ``first``'s cluster labels, or None if they do not all match.

    Labels are also tried as text, which is how a saved fit may hold them.
    """
    for labels, other_labels in [
        (first.cluster_labels, other.cluster_labels),
        (first.cluster_labels.map(str), other.cluster_labels.map(str)),
    ]:
        if labels.is_unique and other_labels.is_unique:
            order = other_labels.get_indexer(labels)
            if (order >= 0).all():
                return order
    return None


def _match_by_position(first: SurvivalData, other: SurvivalData) -> Array | None:
    """Return the index in ``other`` of each of ``first``'s clusters if the rows are in the same order, or None."""
    order = np.zeros(len(first.cluster_labels), np.int64)
    order[first.cluster] = other.cluster
    same_rows = np.array_equal(first.row_hashes(), other.row_hashes())
    return order if same_rows and np.array_equal(order[first.cluster], other.cluster) else None


def match_clusters(first: SurvivalData, other: SurvivalData) -> ClusterMatching:
    """Pair the clusters of two tables that have the same outcomes in the same clusters.

    They are paired by label or else by position, where that pairs equal data, and otherwise by hashes of the data.
    """
    in_first, in_other = _cluster_signatures(first, other)
    for order in (_match_by_label(first, other), _match_by_position(first, other)):
        if order is not None and np.array_equal(in_first, in_other[order]):
            return ClusterMatching(order, ambiguity_key=np.arange(len(order)))
    order = np.empty(len(in_first), np.int64)
    order[np.argsort(in_first, kind="stable")] = np.argsort(in_other, kind="stable")
    return ClusterMatching(order, ambiguity_key=in_first)


_ELPD_TOLERANCE = 1e-8  # the rounding error of a cluster's log predictive density


@dataclass(frozen=True)
class ComparisonCriterion(ABC):
    """A measure of how well a model fits its data, by which it is ranked against other models."""

    model: Model

    @abstractmethod
    def why_incomparable(self, other: Self) -> str:
        """Return why this cannot be compared with another model's criterion for the same rows, or ``""``."""

    @classmethod
    @abstractmethod
    def ranking_table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        """Return a table with a row for each named model, best first."""


@dataclass(frozen=True)
class InformationCriteria(ComparisonCriterion):
    """The log-likelihood at an estimate, with its AIC and BIC.

    Attributes
    ----------
    loglik, aic, bic : float
    ties : str
        How a partial likelihood treats tied event times.
    is_maximum_likelihood : bool
        Whether the estimate is the likelihood's maximum.
    ignores_dependence : bool
        Whether the fit is cluster-robust, with a likelihood that takes the events of a cluster as independent.
    coefficient_warnings : mapping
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
    def _is_partial_likelihood(self) -> bool:
        return self.model.is_nonparametric

    def _strata_fingerprint(self) -> str:
        data = self.model.event.data
        return data.fingerprint(data.rows.stratum)

    def why_incomparable(self, other: Self) -> str:
        if self._is_partial_likelihood != other._is_partial_likelihood:
            return "a nonparametric baseline's likelihood is on another scale than a parametric one's."
        if self._is_partial_likelihood and (
            self.ties != other.ties or self._strata_fingerprint() != other._strata_fingerprint()
        ):
            return "partial likelihoods with different strata or ties are on different scales."
        return ""

    @classmethod
    def ranking_table(cls, named: Mapping[str, Self]) -> pd.DataFrame:
        """Return the models in order of AIC, with their Akaike weights."""
        rows = [
            (criterion.loglik, criterion.model.n_free, criterion.aic, criterion.bic) for criterion in named.values()
        ]
        table = pd.DataFrame(rows, list(named), ["loglik", "df", "aic", "bic"]).sort_values("aic")
        table["delta_aic"] = table["aic"] - table["aic"].min()
        relative_likelihood = np.exp(-table["delta_aic"] / 2)
        table["weight"] = relative_likelihood / relative_likelihood.sum()
        return table[["loglik", "df", "aic", "delta_aic", "weight", "bic"]]


class LooResult(NamedTuple):
    """The expected log predictive density (elpd) by LOO, in total and by cluster.

    ``p_loo`` is the effective number of parameters, and ``n_high_k`` the number of clusters with a high Pareto k.
    """

    elpd: float
    se: float
    p_loo: float
    elpd_by_cluster: Array
    n_high_k: int


def _pairing_matters(elpd: Array, other_elpd: Array, ambiguity_key: Array) -> bool:
    """Return whether some clusters that may have been confused differ in elpd under both models."""
    grouped = pd.DataFrame({"one": elpd, "other": other_elpd}).groupby(ambiguity_key)
    return bool((grouped.max() - grouped.min() > _ELPD_TOLERANCE).all(axis=1).any())


@dataclass(frozen=True)
class CrossValidation(ComparisonCriterion):
    """Leave-one-cluster-out cross-validation, which ``compute_loo`` runs only when it is needed."""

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
        results = {name: criterion.compute_loo() for name, criterion in named.items()}
        best = max(results, key=lambda name: results[name].elpd)
        best_elpd = results[best].elpd_by_cluster
        frequencies = named[best].model.data.cluster_frequencies
        rows = {}
        for name, result in results.items():
            order, ambiguity_key = match_clusters(named[best].model.data, named[name].model.data)
            if _pairing_matters(best_elpd, result.elpd_by_cluster[order], ambiguity_key):
                warn(
                    f"Some units of {name!r} and {best!r} have the same outcomes and nothing that tells them apart, so "
                    "dse may be wrong. Fit both to tables with the same index or cluster labels."
                )
            differences = result.elpd_by_cluster[order] - best_elpd
            rows[name] = {
                "elpd": result.elpd,
                "se": result.se,
                "p": result.p_loo,
                "elpd_diff": frequencies @ differences,
                "dse": np.sqrt(frequencies.sum()) * weighted_sd(differences, frequencies),
                "n_high_k": result.n_high_k,
            }
        return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)

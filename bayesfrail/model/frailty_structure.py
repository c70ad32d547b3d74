"""How a frailty enters a model: not at all, as one for each cluster, or as a group intercept integrated out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesfrail.data import subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import DataError, warn
from bayesfrail.io import columns
from bayesfrail.model.baselines import ModelBaseline
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role

# A frailty's *strength* measures it on a scale where 0 is no frailty, whatever its distribution.
START_STRENGTH = 0.3  # a variance of about a third


def check_events_per_cluster(data: SurvivalData, frailty: Frailty) -> None:
    """Raise if a cluster has more events than the frailty's Laplace transform can be differentiated for."""
    if frailty.max_events >= len(data.cluster):
        return
    events = np.bincount(data.cluster, data.response.has_event)
    too_many = events > frailty.max_events
    if too_many.any():
        raise DataError(
            f"Cluster {columns.format_values(data.cluster_labels[too_many])} of '{data.cluster_name}' has up to "
            f"{events.max():,.0f} events; the limit for the {frailty.name} frailty is {frailty.max_events:,}. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )


def _check_one_row_per_subject(data: SurvivalData) -> None:
    """Raise if a named subject has several rows, and warn if unnamed ones seem to.

    Delayed entry conditions a frailty on surviving to the start of every row, as if each were a subject.
    """
    remedy = (
        "delayed_entry=True treats every row as a separate subject; for recurrent events or split rows leave it False."
    )
    if data.named_subjects is not None:
        is_repeat = data.named_subjects.has_earlier_marked_row(np.ones(len(data.cluster), bool))
        if is_repeat.any():
            columns.raise_column_error(
                data.subject_column, "names a subject again", data.frame.index, is_repeat, remedy
            )
        return
    follows = subjects.count_adjoining_rows(data.cluster, data.response) > 0
    follows_censoring = subjects.count_adjoining_rows(data.cluster, data.response, ~data.response.has_event) > 0
    if follows.mean() > subjects.MAX_CHANCE_JOIN_SHARE or follows_censoring.any():
        warn(
            f"{follows.sum():,} rows start where another row of their cluster stops. {remedy} "
            "If they are separate subjects, say so with subject=."
        )


@dataclass(frozen=True)
class FrailtyStructure(ABC):
    """A frailty distribution, and the way in which it enters a model.

    Attributes
    ----------
    distribution : Frailty
    delayed_entry : bool
        Whether the frailty is conditioned on the cluster's having survived to its entry times.
    """

    distribution: Frailty
    delayed_entry: bool

    @abstractmethod
    def parameter_blocks(self) -> list[ParameterBlock]:
        """Return the blocks of the frailty's parameters."""

    def check(self, data: SurvivalData, baseline_class: type[ModelBaseline]) -> None:
        """Raise if the data, or the kind of baseline, cannot go with this frailty."""
        baseline_class.check_response(data)
        if self.delayed_entry and data.response.start is None:
            raise ValueError("delayed_entry=True needs entry times: write the response as Surv(entry, exit, status).")

    @abstractmethod
    def is_nested_in(self, other: "FrailtyStructure", data: SurvivalData, other_data: SurvivalData) -> bool:
        """Return whether this is a special case of another model's frailty structure, on the same rows."""

    @abstractmethod
    def conditions_on_cluster(self, conditional: bool) -> bool:
        """Return whether a prediction depends on the row's cluster, given whether the user asks that it should."""

    @abstractmethod
    def ignores_clusters(self, data: SurvivalData) -> bool:
        """Return whether the likelihood takes rows as independent although they come in clusters."""

    @abstractmethod
    def needs_row_weights(self, data: SurvivalData) -> bool:
        """Return whether the likelihood must weight each row, where otherwise it weights each cluster."""

    @abstractmethod
    def n_informative_units(self, data: SurvivalData) -> float:
        """Return the number of events or clusters that the least well known parameter rests on."""


class IndependentRows(FrailtyStructure):
    """No frailty. Clusters then matter only to the standard errors, and to what is left out or resampled."""

    def parameter_blocks(self) -> list[ParameterBlock]:
        return []

    def is_nested_in(self, other: FrailtyStructure, data: SurvivalData, other_data: SurvivalData) -> bool:
        return self.distribution.is_nested_in(other.distribution)

    def conditions_on_cluster(self, conditional: bool) -> bool:
        return False

    def ignores_clusters(self, data: SurvivalData) -> bool:
        return data.is_clustered

    def needs_row_weights(self, data: SurvivalData) -> bool:
        return data.weights.is_sampling  # sampling weights may vary within a cluster

    def n_informative_units(self, data: SurvivalData) -> float:
        return _count_events(data)


class ClusterFrailty(FrailtyStructure):
    """One frailty for each cluster, which multiplies the hazards of all its rows."""

    def parameter_blocks(self) -> list[ParameterBlock]:
        """Return ``theta``, whose prior is greatest at no frailty for a variance, and uniform for a stable index."""
        frailty = self.distribution
        if frailty.max_theta == 1:
            prior = DefaultPrior("Beta", {"alpha": 1.0, "beta": 1.0})
        else:
            prior = DefaultPrior("Exponential", {"scale": 2.0})
        start = float(frailty.strength_to_theta(START_STRENGTH))
        return [ParameterBlock("theta", Role.FRAILTY, prior=prior, start=start, limits=(0, frailty.max_theta))]

    def check(self, data: SurvivalData, baseline_class: type[ModelBaseline]) -> None:
        super().check(data, baseline_class)
        if data.response.upper is not None and self.distribution.density_coefficients is None:
            raise ValueError(
                f"The {self.distribution.name} frailty has no density in closed form, which interval and left "
                "censoring need. Use frailty='gamma', 'invgauss' or 'lognormal'."
            )
        check_events_per_cluster(data, self.distribution)
        if self.delayed_entry:
            baseline_class.check_delayed_entry()
            _check_one_row_per_subject(data)
        if data.weights.is_sampling:
            data.check_weights_by_cluster("With a frailty, give each cluster one weight; or pass frailty='none'.")

    def is_nested_in(self, other: FrailtyStructure, data: SurvivalData, other_data: SurvivalData) -> bool:
        same_clusters = data.fingerprint(data.cluster) == other_data.fingerprint(other_data.cluster)
        return (
            self.distribution.is_nested_in(other.distribution)
            and same_clusters
            and self.delayed_entry == other.delayed_entry
        )

    def conditions_on_cluster(self, conditional: bool) -> bool:
        return conditional

    def ignores_clusters(self, data: SurvivalData) -> bool:
        return False

    def needs_row_weights(self, data: SurvivalData) -> bool:
        return False

    def n_informative_units(self, data: SurvivalData) -> float:
        return min(_count_events(data), data.cluster_frequencies.sum())


class IntegratedIntercept(ClusterFrailty):
    """A group intercept, integrated out as a log-normal frailty: its levels are the clusters, and ``theta = sd**2``."""

    def parameter_blocks(self) -> list[ParameterBlock]:
        return []


def _count_events(data: SurvivalData) -> float:
    return data.weights.frequencies[data.response.has_event].sum()


def make_frailty_structure(frailty: Frailty, delayed_entry: bool) -> FrailtyStructure:
    """Return ``IndependentRows`` for no frailty, and otherwise a ``ClusterFrailty``."""
    structure_class = IndependentRows if frailty is NO_FRAILTY else ClusterFrailty
    return structure_class(frailty, delayed_entry)

"""What the rows of a cluster share: a frailty, or nothing."""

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

START_STRENGTH = 0.3  # of a frailty: a variance of about a third


def check_events_per_cluster(data: SurvivalData, frailty: Frailty) -> None:
    """Refuse more than the law's transform can take."""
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


def _check_one_row_each(data: SurvivalData) -> None:
    """Delayed entry conditions a frailty on surviving to the start of every row, as if each were a subject."""
    remedy = (
        "delayed_entry=True treats every row as a separate subject; for recurrent events or split rows leave it False."
    )
    if data.named_subjects is not None:
        later = data.named_subjects.has_earlier_marked_row(np.ones(len(data.cluster), bool))
        if later.any():
            columns.raise_column_error(data.subject_column, "names a subject again", data.frame.index, later, remedy)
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
    """A frailty law as a part of a model.

    Attributes
    ----------
    law : Frailty
    delayed_entry : bool
        Whether the frailty is conditioned on the cluster's having survived to its entry times.
    """

    distribution: Frailty
    delayed_entry: bool

    @abstractmethod
    def parameter_blocks(self) -> list[ParameterBlock]:
        """What there is to estimate."""

    def check(self, data: SurvivalData, kind: type[ModelBaseline]) -> None:
        """Refuse data, or a kind of baseline, that this cannot go with."""
        kind.check_response(data)
        if self.delayed_entry and data.response.start is None:
            raise ValueError("delayed_entry=True needs entry times: write the response as Surv(entry, exit, status).")

    @abstractmethod
    def is_nested_in(self, other: "FrailtyStructure", data: SurvivalData, other_data: SurvivalData) -> bool:
        """Whether it is a special case of another model's, of the same rows."""

    @abstractmethod
    def conditions_on_cluster(self, conditional: bool) -> bool:
        """Whether a prediction depends on the row's cluster, given whether the user asks that it should."""

    @abstractmethod
    def ignores_clusters(self, data: SurvivalData) -> bool:
        """Whether the likelihood takes rows as independent although they come in clusters."""

    @abstractmethod
    def needs_row_weights(self, data: SurvivalData) -> bool:
        """Whether the likelihood must weight each row, where otherwise it weights each cluster."""

    @abstractmethod
    def n_informative_units(self, data: SurvivalData) -> float:
        """How many observations the least well known parameter rests on."""


class IndependentRows(FrailtyStructure):
    """No frailty. Clusters then matter only to the errors, and to what is left out or resampled."""

    def parameter_blocks(self) -> list[ParameterBlock]:
        return []

    def is_nested_in(self, other: FrailtyStructure, data: SurvivalData, other_data: SurvivalData) -> bool:
        return self.distribution.is_nested_in(other.distribution)

    def conditions_on_cluster(self, conditional: bool) -> bool:
        return False

    def ignores_clusters(self, data: SurvivalData) -> bool:
        return data.is_clustered

    def needs_row_weights(self, data: SurvivalData) -> bool:
        """Sampling weights may vary within a cluster."""
        return data.weights.is_sampling

    def n_informative_units(self, data: SurvivalData) -> float:
        return _events(data)


class ClusterFrailty(FrailtyStructure):
    """Each cluster has one frailty, which multiplies the hazards of all its rows."""

    def parameter_blocks(self) -> list[ParameterBlock]:
        """The prior of a variance is greatest at no frailty, and that of an index is uniform."""
        law = self.distribution
        if law.max_theta == 1:
            prior = DefaultPrior("Beta", {"alpha": 1.0, "beta": 1.0})
        else:
            prior = DefaultPrior("Exponential", {"scale": 2.0})
        start = float(law.strength_to_theta(START_STRENGTH))
        return [ParameterBlock("theta", Role.FRAILTY, prior=prior, start=start, limits=(0, law.max_theta))]

    def check(self, data: SurvivalData, kind: type[ModelBaseline]) -> None:
        super().check(data, kind)
        if data.response.upper is not None and self.distribution.density_coefficients is None:
            raise ValueError(
                f"The {self.distribution.name} frailty has no density in closed form, which interval and left "
                "censoring need. "
                "Use frailty='gamma', 'invgauss' or 'lognormal'."
            )
        check_events_per_cluster(data, self.distribution)
        if self.delayed_entry:
            kind.check_delayed_entry()
            _check_one_row_each(data)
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
        return min(_events(data), data.cluster_frequencies.sum())


class IntegratedIntercept(ClusterFrailty):
    """The clusters are the levels of a group term. Its standard deviation, squared, is a log-normal law's ``theta``."""

    def parameter_blocks(self) -> list[ParameterBlock]:
        return []


def _events(data: SurvivalData) -> float:
    return data.weights.frequencies[data.response.has_event].sum()


def make_frailty_structure(law: Frailty, delayed_entry: bool) -> FrailtyStructure:
    """The part that a law makes."""
    kind = IndependentRows if law is NO_FRAILTY else ClusterFrailty
    return kind(law, delayed_entry)

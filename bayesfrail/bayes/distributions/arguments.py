"""What a clustered random variable is made of, and the matrix in which it is observed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array, Numeric
from bayesfrail.data.response import Response
from bayesfrail.likelihood.parametric import LikelihoodSpec
from bayesfrail.model.baselines import ParametricBaseline
from bayesfrail.model.model import Model

ABSENT = np.zeros(0)
_NO_SLOTS = np.zeros((0, 0), np.int64)


def observed_column_names(bounds: bool) -> list[str]:
    """Of the observed matrix's two columns."""
    return ["lower", "upper"] if bounds else ["time", "status"]


def to_observed_matrix(outcome: Response, bounds: bool) -> Array:
    """The observed matrix: time and status, or the ``bounds`` on each event's time."""
    if bounds:
        return np.column_stack([outcome.time, np.where(outcome.has_event, outcome.last_seen, np.inf)])
    return np.column_stack([outcome.time, outcome.status])


class ClusteredRVArguments(NamedTuple):
    """What the variable depends on, as tensors or arrays. One that the data do not need is empty.

    ``cluster`` sets the number of rows. Another argument by row may have a static length of 1, to serve them all.

    Attributes
    ----------
    beta, phi, theta, offset, covariates, stratum, basis, log_unit
        As the likelihood's ``Inputs``, but with ``log_unit`` as a scalar unless there are several events.
    cluster
        By row: a position from 0, or a label, as the ``ClusteredRVSpec`` says.
    censoring_time, start, visits, between_visits
        The ``Schedule`` of a draw. Of them, only ``start`` enters the log-probability.
    counts
        What each cluster's log-probability is multiplied by.
    effects, group_covariates, effect_index
        Group effects; and slots by rows, what each row's are multiplied by and where they are among them.
    """

    beta: Array
    phi: Array
    theta: Array
    offset: Array
    covariates: Array
    cluster: Array
    stratum: Array
    basis: Array
    log_unit: Numeric
    censoring_time: Array
    start: Array = ABSENT
    visits: Array = ABSENT
    between_visits: Array = ABSENT
    counts: Array = ABSENT
    effects: Array = ABSENT
    group_covariates: Array = _NO_SLOTS
    effect_index: Array = _NO_SLOTS

    def group_contribution(self) -> Array:
        """What the group effects add to each row's predictor."""
        return (self.group_covariates * self.effects[self.effect_index]).sum(axis=0)

    def with_groups_in_offset(self) -> "ClusteredRVArguments":
        """Of arrays."""
        return self._replace(offset=self.offset + self.group_contribution()) if self.effects.size else self


class FormulaMetadata(NamedTuple):
    """The formula's model that a variable was built from, and the free variables that only stand in for others."""

    model: Model
    auxiliary_names: frozenset[str]


@dataclass(frozen=True, eq=False)
class ClusteredRVSpec:
    """What a variable is, beside its ``ClusteredRVArguments``. Its op holds this, so it outlasts ``pm.do`` and the
    like.

    Attributes
    ----------
    laws : Laws
    baseline : ParametricBaseline
    by_label : bool
        Whether ``cluster`` holds labels, whose sorted order is the clusters'. Otherwise it holds positions.
    labels : pandas.Index, optional
        What the positions stand for, if they cannot change.
    estimated_censoring : bool
        Whether ``censoring_time`` holds lengths of follow-up, which other rows may draw from.
    source : Source, optional
    """

    likelihood_spec: LikelihoodSpec
    baseline: ParametricBaseline
    is_cluster_by_label: bool = False
    cluster_labels: pd.Index | None = None
    is_censoring_estimated: bool = False
    formula_metadata: FormulaMetadata | None = None


def is_absent(argument: TensorVariable) -> bool:
    """Whether it is one that the data do not need."""
    return argument.type.shape == ABSENT.shape

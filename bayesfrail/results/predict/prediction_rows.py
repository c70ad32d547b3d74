"""The rows that a prediction is asked for, and its evaluation in batches."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.results.hazards.base import Hazard, StartTime
from bayesfrail.results.output import ESTIMATE_COLUMNS, Labels, TableOrDraws, label_summary
from bayesfrail.results.predict.fitted_subjects import FittedSubjects
from bayesfrail.results.predict.integrated_effects import predict_in_clusters
from bayesfrail.results.uncertainty import IntervalMethod, Summary
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL, enclosing_groups

# A callback that computes each output column, shape (n_rows, n_times), given the rows' start and a vector of times.
EstimandFunction: TypeAlias = Callable[[Hazard, DesignRows, History, StartTime, Array], Summary]


@dataclass(frozen=True)
class PredictionRows:
    """Rows to predict for, with each distinct combination of covariates, cluster and start stored once.

    Attributes
    ----------
    rows : DesignRows
        The distinct rows.
    cluster : array
        The cluster of each distinct row, or -1 where it is unknown.
    inverse_index : array
        For each original row, the position of its distinct row.
    index : pandas.Index
        The original rows' labels.
    start : float or array
        The time at which the distinct rows are known to be alive: one for all, or one for each.
    subjects : FittedSubjects, optional
        The subject of each distinct row, if they are subjects that were fitted.
    fitted_rows : DesignRows, optional
        All the fitted rows, if those subjects keep the covariates that they were fitted with.
    covariates : mapping
        Columns to show beside the original rows' labels, by name.
    """

    rows: DesignRows
    cluster: Array
    inverse_index: Array
    index: pd.Index
    start: StartTime = 0.0
    subjects: FittedSubjects | None = None
    fitted_rows: DesignRows | None = None
    covariates: Mapping[str, Labels] = field(default_factory=dict)

    @classmethod
    def from_rows(
        cls,
        rows: DesignRows,
        cluster: Array | None = None,
        start: StartTime = 0.0,
        subjects: FittedSubjects | None = None,
    ) -> "PredictionRows":
        """Find the distinct rows among some encoded ones. Without ``cluster``, each is in a new cluster."""
        if cluster is None:
            cluster = np.full(len(rows), UNKNOWN_LEVEL)
        keys = [cluster, *([start] if isinstance(start, np.ndarray) else []), *([subjects.subject] if subjects else [])]
        inverse_index = rows.covariate_pattern_ids(*keys)
        example = enclosing_groups(inverse_index, np.arange(len(rows)))
        start = start[example] if isinstance(start, np.ndarray) else start
        return cls(
            rows.take(example), cluster[example], inverse_index, rows.index, start, subjects and subjects.take(example)
        )

    def with_start(self, time: float) -> "PredictionRows":
        """Return a copy that starts at ``time``, giving any fitted subjects the covariates in force then."""
        if self.subjects is None or self.fitted_rows is None:
            return replace(self, start=time)
        return replace(
            self, start=time, rows=self.fitted_rows.take(self.subjects.row_positions_at(np.full(len(self.rows), time)))
        )

    @property
    def start_per_row(self) -> Array:
        """The start of each distinct row."""
        return np.broadcast_to(self.start, len(self.rows))

    @property
    def has_failed_by_start(self) -> Array:
        """A mask of the distinct rows that are fitted subjects who had failed by their start."""
        if self.subjects is None:
            return np.zeros(len(self.rows), bool)
        return self.subjects.has_failed & (self.subjects.end_of_follow_up <= self.start)

    def format_labels(self, marked: Array) -> str:
        """List the labels of the original rows whose distinct rows are ``marked``, for a message."""
        return columns.format_values(self.index[marked[self.inverse_index]])

    def warn_if_failed_by_start(self) -> None:
        """Warn of subjects that have no results, because they had failed by their start."""
        if self.has_failed_by_start.any():
            warn(
                f"The subjects of rows {self.format_labels(self.has_failed_by_start)} had failed by the start of the "
                "prediction, so their results are NaN. Pass only the subjects that are still at risk."
            )

    def _batches(self, hazard: Hazard, size: int, by_start: bool) -> Iterator[tuple[Array, Hazard]]:
        """Yield the positions of up to ``size`` rows that can be evaluated together, and the hazard for them."""
        alive = np.flatnonzero(~self.has_failed_by_start)
        key = (
            np.unique(self.start_per_row[alive], return_inverse=True)[1] if by_start else np.zeros(len(alive), np.int64)
        )
        if hazard.model.groups.integrated_term is not None:
            key = 2 * key + (self.cluster[alive] == UNKNOWN_LEVEL)
        order = np.argsort(key, kind="stable")
        for same_key in np.split(alive[order], np.flatnonzero(np.diff(key[order])) + 1):
            for positions, batch_hazard in hazard.batches_by_theta(self.rows.stratum[same_key], size):
                yield same_key[positions], batch_hazard

    def evaluate(
        self,
        hazard: Hazard,
        estimand: EstimandFunction,
        n_columns: int,
        times: Array,
        costly: bool = False,
        batch_size: int | None = None,
    ) -> Array:
        """Return an estimand's output columns, shape ``(n_columns, n_distinct_rows, n_times)``.

        A ``costly`` estimand, such as an area or a quantile, is given one time and one start in each call. Any other
        is given at most ``batch_size`` pairs of a row and a time, by default as many as fit in a working array.
        """
        size = batch_size or hazard.chunk_size()
        by_start = costly or not (np.ndim(self.start) and hazard.supports_start_per_row)
        estimates = np.full((n_columns, len(self.rows), len(times)), np.nan)

        def at_all_times(start: StartTime, batch_hazard: Hazard, rows: DesignRows, history: History) -> Array:
            batches = batch_slices(len(times), 1 if costly else size // len(rows))
            later = np.maximum(times, np.min(start))
            by_batch = [
                estimand(batch_hazard, rows, history, start, later[batch]) for batch in progress_bar.track(batches)
            ]
            return np.concatenate([np.reshape(values, (n_columns, len(rows), -1)) for values in by_batch], axis=2)

        def fill(row_batch: tuple[Array, Hazard]) -> None:
            positions, batch_hazard = row_batch
            rows = self.rows.take(positions)
            cluster = self.cluster[positions]
            starts = self.start_per_row[positions]
            if self.subjects is None:
                history = hazard.history(cluster)
            else:
                history = self.subjects.take(positions).history(hazard, cluster, starts)
            predict = partial(at_all_times, float(starts[0]) if by_start else starts)
            estimates[:, positions] = predict_in_clusters(predict, batch_hazard, rows, cluster, history)

        if costly:  # such an estimand runs its own threads, and its batches are too large to hold several at once
            for row_batch in progress_bar.track(self._batches(hazard, hazard.max_rows_per_batch, by_start)):
                fill(row_batch)
        else:
            progress_bar.threaded_for_each(fill, list(self._batches(hazard, size // len(times), by_start)))
        return estimates

    def label(
        self, method: IntervalMethod, name: str, estimates: Array, keys: Mapping[str, Array], **by_row: Array
    ) -> TableOrDraws:
        """Return ``label_summary`` of ``estimates``, ``(n_columns, n_distinct_rows, *key_lengths)``, by original row.

        ``by_row`` gives any keys that have one value for each distinct row.
        """
        own_names = ["row", "chain", "draw", "infinite_share", name, *keys, *by_row, *ESTIMATE_COLUMNS]
        shown = {f"{key}_covariate" if key in own_names else key: values for key, values in self.covariates.items()}
        shown |= {key: values[self.inverse_index] for key, values in by_row.items()}
        by_original_row = estimates.take(self.inverse_index, axis=1)
        return label_summary(method, name, by_original_row, {"row": self.index.to_flat_index(), **keys}, shown)

"""The rows that an answer is asked for, and the long table that holds it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail import _progress
from bayesfrail._types import Array, Selection, Table
from bayesfrail.data.columns import as_frame
from bayesfrail.data.design import Rows
from bayesfrail.data.group_terms import UNKNOWN
from bayesfrail.data.paths import Paths
from bayesfrail.laws.history import History
from bayesfrail.likelihood.model import Model
from bayesfrail.limits import check_curves
from bayesfrail.results.hazards import Hazard

COLUMNS = ["estimate", "lower", "upper"]

Answer = Callable[[Hazard, Rows, History, Array], Sequence[Array]]  # each column's values, rows by points


@dataclass(frozen=True)
class Targets:
    """Rows to predict for, with each distinct combination of covariates and cluster held once.

    Attributes
    ----------
    rows : Rows
    cluster : array
        Of each of ``rows``; -1 where nothing is known of it.
    back : array
        From each original row to its distinct one.
    index : pandas.Index
        The original rows' labels.
    """

    rows: Rows
    cluster: Array
    back: Array
    index: pd.Index

    @classmethod
    def among(cls, rows: Rows, cluster: Array | None = None) -> "Targets":
        """Some encoded rows, in given clusters or in new ones."""
        if cluster is None:
            cluster = np.full(len(rows), UNKNOWN)
        back = rows.kinds(cluster)
        example = np.empty(back.max() + 1, np.int64)
        example[back] = np.arange(len(rows))
        return cls(rows.take(example), cluster[example], back, rows.index)

    @classmethod
    def fitted(cls, model: Model, chosen: Selection, conditional: bool) -> "Targets":
        """Some of the rows fitted."""
        cluster = model.data.cluster[chosen] if model.sharing.conditions_on_cluster(conditional) else None
        rows = model.data.rows.take(chosen)
        return cls.among(rows if conditional else rows.in_new_groups(), cluster)

    def table(
        self, hazard: Hazard, name: str, asked: Array, answer: Answer, columns: Sequence[str], one_by_one: bool = False
    ) -> pd.DataFrame:
        """The long table of an answer at each of the points ``asked``, which fill the column ``name``.

        An answer that is an area or a quantile takes the points ``one_by_one``.
        """
        check_curves(len(self.back), len(asked))
        points = hazard.model.data.clock.snap(asked)
        hazard.warn_unknown(self.rows, points)
        found = np.empty((len(columns), len(self.rows), len(points)))

        def fill(part: tuple[Array, Hazard]) -> None:
            places, own = part
            rows = self.rows.take(places)
            history = hazard.history(self.cluster[places])
            batches = (
                [slice(k, k + 1) for k in range(len(points))] if one_by_one else hazard.chunks(len(points), len(rows))
            )
            for batch in _progress.steps(batches):
                values = answer(own, rows, history, points[batch])
                found[:, places, batch] = np.reshape(values, (len(columns), len(rows), -1))

        if one_by_one:  # which has threads of its own, and parts too large to hold several
            for part in _progress.steps(hazard.parts(self.rows.stratum, hazard.rows_at_once)):
                fill(part)
        else:
            _progress.each(fill, hazard.parts(self.rows.stratum, hazard.chunk_size(len(points))))

        table = {"row": self.index.to_flat_index().repeat(len(points)), name: np.tile(asked, len(self.back))}
        for column, distinct in zip(columns, found):
            table[column] = distinct[self.back].ravel()
        return pd.DataFrame(table)


def _along_paths(hazard: Hazard, newdata: Table | None, conditional: bool, subject: str) -> tuple[Hazard, Targets]:
    fitted = hazard.model.data
    table = as_frame(fitted.source if newdata is None else newdata)
    new = hazard.for_new(table, conditional)
    paths = Paths.read(fitted, table, subject)
    rows = paths.follow(new.rows, in_one_stratum=hazard.steps)
    if new.cluster is None:
        return new.hazard, Targets.among(rows)
    paths.check_constant(new.cluster, fitted.cluster_name, table.index)
    return new.hazard, Targets.among(rows, new.cluster[paths.row[0]])


def ask(hazard: Hazard, newdata: Table | None, conditional: bool, subject: str | None = None) -> tuple[Hazard, Targets]:
    """The rows of ``newdata``, or all those fitted, or the paths of their subjects; and the hazard that knows them."""
    if subject is not None:
        return _along_paths(hazard, newdata, conditional, subject)
    if newdata is None:
        return hazard, Targets.fitted(hazard.model, slice(None), conditional)
    new = hazard.for_new(newdata, conditional)
    return new.hazard, Targets.among(new.rows, new.cluster)

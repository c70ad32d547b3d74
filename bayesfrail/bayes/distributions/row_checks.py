"""The rows of a hand-written model, by the same checks as a formula's data, except that none may be dropped."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail.bayes.distributions.arguments import observed_column_names
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError

_MOST_ROWS_NAMED = 5


def _column(name: str, values: ArrayLike, rows: int) -> np.ndarray:
    if np.shape(values) not in [(), (1,), (rows,)]:
        raise DataError(f"{name} must have one value, or {rows:,} as cluster has; its shape is {np.shape(values)}.")
    return np.broadcast_to(np.asarray(values), rows)


def _refuse(name: str, fault: str, where: pd.Series) -> None:
    if where.any():
        rows = np.flatnonzero(where)[:_MOST_ROWS_NAMED].tolist()
        raise DataError(f"{name} is {fault} in rows {rows}. Drop them from every input.")


def prepare_custom_data(
    observed: ArrayLike, cluster: ArrayLike, start: ArrayLike | None, weights: ArrayLike | None, bounds: bool
) -> SurvivalData:
    """From the two columns of ``observed``, which are ``bounds`` or else time and status."""
    if np.ndim(cluster) != 1:
        raise DataError(f"cluster must have a label for each row; its shape is {np.shape(cluster)}.")
    labels = pd.Series(cluster).array
    fields = observed_column_names(bounds)
    if np.shape(observed) != (len(labels), 2):
        raise DataError(
            f"observed must have two columns, {' and '.join(fields)}, and {len(labels):,} rows as cluster has."
        )

    table = pd.DataFrame(np.asarray(observed, float), columns=fields).assign(cluster=labels)
    if bounds:
        _refuse("Each bound", "missing", table["lower"].isna() & table["upper"].isna())
        table = table.fillna({"lower": 0.0, "upper": np.inf})
    for name, values in {"start": start, "weights": weights}.items():
        if values is not None:
            table[name] = _column(name, values, len(table))
    for name, column in table.items():
        _refuse(name, "missing", column.isna())
    if weights is not None:
        _refuse("weights", "0", table["weights"] == 0)

    if bounds:
        response = "Interval(lower, upper)"
    else:
        response = "Surv(time, status)" if start is None else "Surv(start, time, status)"
    return prepare_single_event(f"{response} ~ cluster(cluster)", table, weights=None if weights is None else "weights")

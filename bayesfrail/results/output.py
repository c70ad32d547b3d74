"""The form of a prediction or estimand: a table of estimates and intervals, or a labelled array of its draws.

A method of a fit puts its ``interval``, ``point``, ``draws`` and ``seed`` in ``OutputOptions``, and asks the fit for
the hazard or the parameter sets that go with them. Those come with an ``IntervalMethod``, and the rest is the same for
every form::

    summary = method.summarise(values, level)
    return label_summary(method, "hazard_ratio", summary, {"age": ages, "time": times})
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Seed
from bayesfrail.errors import check_choice, check_count
from bayesfrail.limits import check_draws_size
from bayesfrail.results.uncertainty import IntervalMethod, Summary, UnreducedDraws

if TYPE_CHECKING:
    import xarray as xr

ESTIMATE_COLUMNS = ["estimate", "lower", "upper"]
TableOrDraws: TypeAlias = Union[pd.DataFrame, "xr.DataArray"]
Labels: TypeAlias = pd.Index | Array

_SPARE_KEY = "group"  # for a column of the user's whose own name is taken


@dataclass(frozen=True)
class OutputOptions:
    """The checked arguments ``interval``, ``point``, ``draws`` and ``seed``, which ``predict`` describes."""

    interval: str = "eti"
    point: str = "mean"
    draws: bool | int | None = False
    seed: Seed = 0

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, ["eti", "hdi"])
        check_choice("point", self.point, ["mean", "median"])
        if self.n_draws is not None:
            check_count("draws", self.n_draws, minimum=2)
        if self.draws and self.changes_summary:
            raise ValueError("draws= returns the draws unsummarised, so it takes no interval= or point=.")

    @property
    def n_draws(self) -> int | None:
        """The number of draws asked for, or None to leave that to the fit."""
        return None if isinstance(self.draws, bool | np.bool_) else self.draws

    @property
    def changes_summary(self) -> bool:
        """Whether ``interval`` or ``point`` differs from its default."""
        return (self.interval, self.point) != ("eti", "mean")

    @property
    def is_default(self) -> bool:
        return not (self.draws or self.changes_summary)


DEFAULT_OUTPUT = OutputOptions()


def _coordinate(labels: Iterable[Hashable]) -> Array:
    """Return labels as a plain array, and as text if they are of several types, which ArviZ could not sort."""
    values = np.asarray(pd.Index(labels, tupleize_cols=False).to_flat_index())
    is_mixed = values.dtype == object and len(set(map(type, values))) > 1
    return np.array(list(map(str, values)), object) if is_mixed else values


def _number_repeats(labels: Array) -> Array:
    """Return labels that are unique: if any repeats, they become text, with the copies as in ``"7 (1)", "7 (2)"``."""
    if pd.Index(labels, tupleize_cols=False).is_unique:
        return labels
    text = pd.Series(list(map(str, labels)))
    numbered = text + " (" + (text.groupby(text).cumcount() + 1).astype(str) + ")"
    return numbered.where(text.duplicated(keep=False), text).to_numpy(object)


def _label_draws(
    method: UnreducedDraws, name: str, values: Array, keys: Mapping[str, Labels], by_row: Mapping[str, Labels]
) -> "xr.DataArray":
    """Return draws, ``(n_draws, *key_lengths)``, as an array whose labels are unique along every dimension."""
    import xarray as xr

    coords = dict(method.coords)
    for key, labels in keys.items():
        coordinate = _coordinate(labels)
        coords[_SPARE_KEY if key in (*coords, name) else key] = (
            _number_repeats(coordinate) if key == "row" else coordinate
        )
    draws = xr.DataArray(values.reshape(list(map(len, coords.values()))), coords, list(coords), name)
    repeated = [key for key, index in draws.indexes.items() if not index.is_unique]
    draws = draws.drop_duplicates(repeated) if repeated else draws
    return draws.assign_coords({column: ("row", np.asarray(labels)) for column, labels in by_row.items()})


def label_summary(
    method: IntervalMethod,
    name: str,
    summary: Summary,
    keys: Mapping[str, Labels],
    by_row: Mapping[str, Labels] | None = None,
) -> TableOrDraws:
    """Return a long table with a column for each key or, if ``method`` keeps the draws, an array called ``name``.

    ``summary`` has the estimate and the two bounds, or else every draw, along its first axis, and then an axis for each
    key. ``by_row`` holds covariates along the first key, ``row``.
    """
    values = np.asarray(method.table_cells(summary))
    if isinstance(method, UnreducedDraws):
        return _label_draws(method, name, values, keys, by_row or {})
    lengths = list(map(len, keys.values()))
    table = {}
    for axis, (key, labels) in enumerate(keys.items()):
        n_inner = math.prod(lengths[axis + 1 :])
        if axis:
            table[key] = np.tile(labels.repeat(n_inner), math.prod(lengths[:axis]))
        else:
            table = {column: along.repeat(n_inner) for column, along in {key: labels, **(by_row or {})}.items()}
    return pd.DataFrame(table | {column: cells.ravel() for column, cells in zip(ESTIMATE_COLUMNS, values)})


def index_summary(method: IntervalMethod, name: str, summary: Summary, key: str, index: pd.Index) -> TableOrDraws:
    """Return ``label_summary`` of a single key, whose labels are the table's index instead of a column."""
    if method.keeps_draws:
        return label_summary(method, name, summary, {key: index})
    return pd.DataFrame(dict(zip(ESTIMATE_COLUMNS, method.table_cells(summary))), index)


def concat_labelled(key: str, labelled: Iterable[tuple[Hashable, TableOrDraws]]) -> TableOrDraws:
    """Join results of ``label_summary`` under a further key, which comes first. It is ``group`` if its name is taken.

    Arrays whose last keys have different labels are padded with NaN.
    """
    labels, parts = zip(*labelled)
    first = parts[0]
    if isinstance(first, pd.DataFrame):
        key = _SPARE_KEY if key in first else key
        for label, table in zip(labels, parts):
            table.insert(0, key, label)
        return pd.concat(parts, ignore_index=True)

    import xarray as xr

    key = _SPARE_KEY if key in (*first.dims, first.name) else key
    last = first.dims[-1]
    every_label = _coordinate([label for part in parts for label in part.indexes[last]])
    check_draws_size(math.prod(first.shape[:-1]) * len(parts) * len(set(every_label)))
    by_part = np.split(every_label, np.cumsum([part.sizes[last] for part in parts[:-1]], dtype=int))
    aligned = [part.assign_coords({last: own}) for part, own in zip(parts, by_part)]
    joined = xr.concat(aligned, key, join="outer").assign_coords({key: _coordinate(labels)})
    return joined.transpose("chain", "draw", key, ...)

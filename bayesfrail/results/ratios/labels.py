"""What a table or a forest plot shows beside a ratio: the user's own labels, and counts of subjects and events."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.errors import spelling_suggestion
from bayesfrail.io import columns
from bayesfrail.model.model import Model
from bayesfrail.results.ratios.subjects import Level, format_value

LabelsArgument: TypeAlias = Mapping[Hashable, str] | None

WHOLE_FOLLOW_UP = (0.0, math.inf)  # as a period


class Labeller:
    """The user's ``labels``: by the name of a variable or an event, or by a pair of a variable and a level.

    A name is that of an event of the ``model``, of a column of its data or of one of some ``expressions``.
    """

    def __init__(self, labels: LabelsArgument, model: Model, expressions: Iterable[str] = ()) -> None:
        self._frame = model.data.source_frame
        self._shown: list[tuple[str, str]] = []
        self._names: dict[Hashable, str] = {}
        self._levels: dict[tuple[Hashable, str], str] = {}
        known = [*model.event_names, *self._frame.columns, *expressions]
        for key, label in (labels or {}).items():
            name = key[0] if isinstance(key, tuple) and len(key) == 2 else key
            if name not in known or isinstance(label, Mapping):
                raise ValueError(
                    f"labels has {key!r}: {label!r}.{spelling_suggestion(name, set(known) - {name})} Give a text for a "
                    "variable or an event of the model, or for one level, as in {'trt': 'Arm', ('trt', 1): 'Laser'}."
                )
            if isinstance(key, tuple):
                self._levels[name, format_value(key[1])] = label
            else:
                self._names[name] = label

    def name(self, name: str) -> str:
        return self._names.get(name, name)

    def level(self, name: str, text: str) -> str:
        self._shown.append((name, text))
        return self._levels.get((name, text), text)

    def check_levels(self) -> None:
        """Raise if a labelled level is neither among those shown so far nor a value in the data."""
        for name, text in self._levels:
            known = [shown for variable, shown in self._shown if variable == name]
            if text not in known and name in self._frame:
                known += map(format_value, columns.find_column(self._frame, str(name)).dropna().drop_duplicates())
            if text not in known:
                raise ValueError(
                    f"labels has the level {text!r} of {name!r}, whose levels are "
                    f"{columns.format_values(dict.fromkeys(known)) or 'none'}.{spelling_suggestion(text, known)}"
                )

    def setting(self, name: str, level: Level) -> str:
        """Return a phrase such as ``sex = male``."""
        return f"{self.name(name)} = {self.level(name, level.text)}"


def describe_period(start: float, stop: float) -> str:
    """Return a phrase such as ``time 0 to 2``."""
    return f"time after {start:g}" if stop == math.inf else f"time {start:g} to {stop:g}"


class SubjectCounter:
    """The counter of one event's subjects and events, under any frequency weights and without sampling weights."""

    def __init__(self, model: Model) -> None:
        self._response = model.data.response
        self._frequencies = model.data.weights.frequencies
        self._subject = model.checked_subjects().subject_of_row

    def count(self, *masks: Array | None, period: tuple[float, float] = WHOLE_FOLLOW_UP) -> tuple[float, float]:
        """Return the numbers of subjects and of events among the rows in all ``masks``, or NaN if one is None.

        A subject counts once if any of those rows is its own, and is at risk in the ``period``. Masks that
        run through several imputed data sets give the mean of their counts.
        """
        n_rows = len(self._subject)
        given = [mask for mask in masks if mask is not None]
        if len(given) == len(masks) and max(map(len, given), default=0) > n_rows:
            by_table = zip(*np.broadcast_arrays(*(mask.reshape(-1, n_rows) for mask in given)))
            n_subjects, n_events = np.mean([self.count(*own, period=period) for own in by_table], axis=0)
            return float(n_subjects), float(n_events)
        if len(given) < len(masks):
            return math.nan, math.nan
        is_member = np.ones(n_rows, bool)
        for mask in given:
            is_member &= mask
        response = self._response
        start, stop = period
        is_member &= ((response.midpoint > start) | (start == 0)) & (response.entry < stop)
        _, first_rows = np.unique(self._subject[is_member], return_index=True)
        has_event = is_member & response.has_event & (response.midpoint <= stop)
        return float(self._frequencies[is_member][first_rows].sum()), float(self._frequencies[has_event].sum())

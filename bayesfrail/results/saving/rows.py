"""The rows fitted, as the numbers that a file holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.data.preparation import encode_clean_data
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.ties import PRECISIONS, TieResolver, distinct_times
from bayesfrail.data.weights import Weights
from bayesfrail.formula.parser import Formula, parse_formula
from bayesfrail.formula.storable import check_storable
from bayesfrail.io import columns
from bayesfrail.results.saving.contents import JsonRecord

_OUTCOME = "outcome_"  # begins the name of each of its fields


class EncodedColumn(NamedTuple):
    """A column as numbers, and what it takes to turn them back."""

    values: Array
    encoding: JsonRecord


def _plain_label(value: object) -> object:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def _encode(column: pd.Series | pd.Index) -> EncodedColumn:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        values = np.asarray(column, np.int8 if dtype.kind == "b" else None)
        return EncodedColumn(values, {"type": str(dtype)})
    if dtype.kind in "Mm":
        zone = getattr(dtype, "tz", None)
        unit = "ns" if column.array.unit == "ns" else "us"
        kind = f"datetime64[{unit}]" if dtype.kind == "M" else f"timedelta64[{unit}]"
        return EncodedColumn(column.to_numpy(kind).view(np.int64), {"type": kind, "zone": zone and str(zone)})
    if isinstance(dtype, pd.CategoricalDtype):
        coded = pd.Categorical(column)
        levels = [_plain_label(level) for level in coded.categories]
        note = {"type": "category", "levels": levels, "ordered": bool(coded.ordered)}
        return EncodedColumn(coded.codes.astype(np.int64), note)
    codes, distinct = pd.factorize(column)
    return EncodedColumn(codes, {"type": "text", "levels": [_plain_label(level) for level in distinct]})


def _in_level_order(column: pd.Series) -> pd.Series:
    """Labels that a file holds as text, such as Decimals, become categories, since text would sort in another order."""
    if column.dtype != object or all(_plain_label(label) == label for label in column.dropna().unique()):
        return column
    codes, levels = columns.codes_and_levels(column)
    return pd.Series(pd.Categorical.from_codes(codes, [_plain_label(level) for level in levels]))


def _decode(values: Array, note: JsonRecord) -> Array | pd.api.extensions.ExtensionArray:
    if note["type"] == "category":
        return pd.Categorical.from_codes(values, note["levels"], ordered=note["ordered"])
    if note["type"] == "text":
        return np.array([*note["levels"], np.nan], object)[values]  # a missing value has the code -1
    if note.get("zone"):
        return pd.DatetimeIndex(values.astype(note["type"]), tz="UTC").tz_convert(note["zone"]).array
    return values.astype(note["type"])


def encode_rows(data: SurvivalData) -> tuple[JsonRecord, xr.Dataset]:
    """How the rows were read and are encoded, and their numbers."""
    check_storable(data.formula)
    encoded = {f"column_{k}": _encode(_in_level_order(data.frame[name])) for k, name in enumerate(data.frame)}
    encoded["index"] = _encode(data.frame.index.to_flat_index())
    encoded["weight"] = _encode(pd.Series(data.weights.raw))
    for name, values in data.response.to_dict().items():
        encoded[_OUTCOME + name] = _encode(pd.Series(values))
    record = {
        "formula": data.formula.text,
        "dot": data.formula.dot_columns,
        "arithmetic": data.formula.arithmetic.name,
        "reference_effects": data.formula.has_reference_effects,
        "clock": {"noise": data.tie_resolver.rounding_error, "precision": data.tie_resolver.precision.name},
        "weights": data.weights.kind,
        "subject": data.subject_column,
        "n_dropped": data.n_dropped,
        "columns": list(data.frame.columns),
        "encodings": {name: column.encoding for name, column in encoded.items()},
    }
    return record, xr.Dataset({name: ("row", column.values) for name, column in encoded.items()})


def read_formula(record: JsonRecord) -> Formula:
    """Refused if it would run anything but the allowed functions."""
    formula = parse_formula(record["formula"], record["dot"] or (), record["arithmetic"])
    check_storable(formula)
    return replace(formula, has_reference_effects=record.get("reference_effects", False))


def read_frame(record: JsonRecord, stored: xr.Dataset) -> pd.DataFrame:
    """The user's columns."""
    notes = record["encodings"]
    typed = {}
    for k, name in enumerate(record["columns"]):
        values = _decode(stored[f"column_{k}"].values, notes[f"column_{k}"])
        typed[name] = pd.Series(values, dtype=values.dtype)
    return columns.frame_from_columns(typed, pd.Index(_decode(stored["index"].values, notes["index"])))


def read_response(stored: Mapping[str, xr.DataArray]) -> Response:
    """With its tied times as they were merged."""
    fields = [name for name in stored if name.startswith(_OUTCOME)]
    return Response(**{name.removeprefix(_OUTCOME): stored[name].values for name in fields})


def restore_data(
    record: JsonRecord, formula: Formula, frame: pd.DataFrame, outcome: Response, weights: Array
) -> SurvivalData:
    """Encode the rows again. They are clean already, so no rule for cleaning applies to them."""
    times = {name: values for name, values in outcome.to_dict().items() if name != "status"}
    clock = TieResolver(distinct_times(times), record["clock"]["noise"], PRECISIONS[record["clock"]["precision"]])
    data = encode_clean_data(formula, frame, outcome, clock, Weights(weights, record["weights"]), record["subject"])
    return replace(data, n_dropped=record["n_dropped"])

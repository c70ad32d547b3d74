"""Saving and restoring the rows fitted, as numeric arrays and a JSON record of how to decode them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.data.preparation import encode_clean_data
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.ties import PRECISIONS, TieResolver, distinct_times
from bayesfrail.data.weights import Weights
from bayesfrail.formula.storable import check_storable
from bayesfrail.io import columns
from bayesfrail.results.saving.contents import JsonRecord
from bayesfrail.terms.formula import Formula, parse_formula

_RESPONSE_PREFIX = "outcome_"  # begins the saved name of each field of the response
_STATE_TYPES: dict[str, Callable[[Any], Any]] = {
    "dict": dict,
    "list": list,
    "array": np.array,
    "series": pd.Series,
    "date": pd.Timestamp,
    "duration": pd.Timedelta,
}


class EncodedColumn(NamedTuple):
    """A column as numbers, with the record of its type and levels that decodes them."""

    values: Array
    encoding: JsonRecord


def _plain_label(value: object) -> object:
    """Return a label as a value that JSON can hold: a number, or else text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def _encode_column(column: pd.Series | pd.Index) -> EncodedColumn:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        values = np.asarray(column, np.int8 if dtype.kind == "b" else None)
        return EncodedColumn(values, {"type": str(dtype)})
    if dtype.kind in "Mm":
        zone = getattr(dtype, "tz", None)
        unit = "ns" if column.array.unit == "ns" else "us"
        type_name = f"datetime64[{unit}]" if dtype.kind == "M" else f"timedelta64[{unit}]"
        return EncodedColumn(column.to_numpy(type_name).view(np.int64), {"type": type_name, "zone": zone and str(zone)})
    if isinstance(dtype, pd.CategoricalDtype):
        coded = pd.Categorical(column)
        levels = [_plain_label(level) for level in coded.categories]
        encoding = {"type": "category", "levels": levels, "ordered": bool(coded.ordered)}
        return EncodedColumn(coded.codes.astype(np.int64), encoding)
    codes, distinct = pd.factorize(column)
    return EncodedColumn(codes, {"type": "text", "levels": [_plain_label(level) for level in distinct]})


def _preserve_level_order(column: pd.Series) -> pd.Series:
    """Make a column categorical if its labels are saved as text, as Decimals are, since text sorts differently."""
    if column.dtype != object or all(_plain_label(label) == label for label in column.dropna().unique()):
        return column
    codes, levels = columns.codes_and_levels(column)
    return pd.Series(pd.Categorical.from_codes(codes, [_plain_label(level) for level in levels]))


def _decode_column(values: Array, encoding: JsonRecord) -> Array | pd.api.extensions.ExtensionArray:
    if encoding["type"] == "category":
        return pd.Categorical.from_codes(values, encoding["levels"], ordered=encoding["ordered"])
    if encoding["type"] == "text":
        return np.array([*encoding["levels"], np.nan], object)[values]  # a missing value has the code -1
    if encoding.get("zone"):
        return pd.DatetimeIndex(values.astype(encoding["type"]), tz="UTC").tz_convert(encoding["zone"]).array
    return values.astype(encoding["type"])


def state_to_record(state: Any) -> Any:
    """Return what an expression has learned as values that JSON can hold. All but a scalar is tagged with its type."""
    if isinstance(state, dict):
        return {"dict": [[state_to_record(key), state_to_record(part)] for key, part in state.items()]}
    if isinstance(state, pd.Series):
        return {"series": state_to_record(state.to_dict())}
    if isinstance(state, pd.Timestamp | pd.Timedelta):
        return {"date" if isinstance(state, pd.Timestamp) else "duration": state.isoformat()}
    if isinstance(state, np.ndarray | pd.Index):
        return {"array": state_to_record(state.tolist())}
    if isinstance(state, list | tuple):
        return {"list": list(map(state_to_record, state))}
    return None if state is None else _plain_label(state)


def _state_from_record(record: Any) -> Any:
    """Invert ``state_to_record``."""
    if isinstance(record, list):
        return list(map(_state_from_record, record))
    if not isinstance(record, dict):
        return record
    ((tag, contents),) = record.items()
    return _STATE_TYPES[tag](_state_from_record(contents))


def encode_rows(data: SurvivalData) -> tuple[JsonRecord, xr.Dataset]:
    """Return the record of how the rows were read and are encoded, and a Dataset of their columns."""
    check_storable(data.formula.expressions())
    encoded = {
        f"column_{k}": _encode_column(_preserve_level_order(data.frame[name])) for k, name in enumerate(data.frame)
    }
    encoded["index"] = _encode_column(data.frame.index.to_flat_index())
    encoded["weight"] = _encode_column(pd.Series(data.weights.raw))
    for name, values in data.response.to_dict().items():
        encoded[_RESPONSE_PREFIX + name] = _encode_column(pd.Series(values))
    record = {
        "formula": data.formula.text,
        "dot": data.formula.dot_columns,
        "arithmetic": data.formula.arithmetic.name,
        "reference_effects": data.formula.has_reference_effects,
        "clock": {"noise": data.tie_resolver.rounding_error, "precision": data.tie_resolver.precision.name},
        "weights": data.weights.kind,
        "weights_name": data.weights.name,
        "subject": data.subject_column,
        "n_dropped": data.n_dropped,
        "columns": list(data.frame.columns),
        "encodings": {name: column.encoding for name, column in encoded.items()},
    }
    if data.formula.arithmetic.given_states:
        record["given_states"] = state_to_record(data.formula.arithmetic.given_states)
    return record, xr.Dataset({name: ("row", column.values) for name, column in encoded.items()})


def read_formula(record: JsonRecord) -> Formula:
    """Return the saved formula. Raise if it would run anything but the allowed functions."""
    formula = parse_formula(record["formula"], record["dot"] or (), record["arithmetic"])
    check_storable(formula.expressions())
    if "given_states" in record:
        states = _state_from_record(record["given_states"])
        formula = replace(formula, arithmetic=formula.arithmetic.with_given_states(states))
    return replace(formula, has_reference_effects=record.get("reference_effects", False))


def read_frame(record: JsonRecord, stored: xr.Dataset) -> pd.DataFrame:
    """Return the user's columns, with their original types and index."""
    encodings = record["encodings"]
    typed = {}
    for k, name in enumerate(record["columns"]):
        values = _decode_column(stored[f"column_{k}"].values, encodings[f"column_{k}"])
        typed[name] = pd.Series(values, dtype=values.dtype)
    return columns.frame_from_columns(typed, pd.Index(_decode_column(stored["index"].values, encodings["index"])))


def read_response(stored: Mapping[str, xr.DataArray]) -> Response:
    """Return the saved response, whose tied times are merged already."""
    fields = [name for name in stored if name.startswith(_RESPONSE_PREFIX)]
    return Response(**{name.removeprefix(_RESPONSE_PREFIX): stored[name].values for name in fields})


def restore_data(
    record: JsonRecord, formula: Formula, frame: pd.DataFrame, response: Response, weights: Array
) -> SurvivalData:
    """Rebuild the data from the saved rows. They are clean already, so no rule for cleaning is applied again."""
    times = {name: values for name, values in response.to_dict().items() if name != "status"}
    tie_resolver = TieResolver(
        distinct_times(times), record["clock"]["noise"], PRECISIONS[record["clock"]["precision"]]
    )
    row_weights = Weights(weights, record["weights"], record.get("weights_name", "weights"))
    data = encode_clean_data(formula, frame, response, tie_resolver, row_weights, record["subject"])
    return replace(data, n_dropped=record["n_dropped"])

"""Converting any xarray Dataset to a NetCDF group, and back.

NetCDF has numbers and text, but no dates, categories or nested attributes, and xarray gives some attributes a meaning
of its own. So each Dataset is written as a plain group, which any reader can open, together with notes in JSON from
which its types and attributes are restored.
"""

import datetime
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import warn
from bayesfrail.io.columns import format_values
from bayesfrail.results.saving.contents import JsonRecord

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# On reading, xarray applies or removes these attributes. NetCDF reserves names in capitals or that begin with _.
_XARRAY_ATTRIBUTES = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "bounds"}
_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "dict": dict}
_DECODERS = {
    "date": datetime.date.fromisoformat,
    "timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    "timedelta": pd.Timedelta,
    "complex": complex,
    "bytes": bytes.fromhex,
    "NA": lambda: pd.NA,
    "numpy": lambda dtype, shape, items: np.fromiter(map(_from_json, items), dtype).reshape(shape)[()],
}


def _to_json(value: Any, lost: list[str], location: str) -> Any:
    """Return a value itself if JSON can hold it, or else a list of its type's name and its parts.

    A value of an unsupported type becomes its text, and its ``location`` in the file is appended to ``lost``.
    """
    match value:
        case np.ndarray() | np.generic() if value.dtype.kind in "iufbcUSOMm":
            items = value.astype(np.int64) if value.dtype.kind in "Mm" else value
            return [
                "numpy",
                value.dtype.str,
                value.shape,
                [_to_json(x, lost, location) for x in items.ravel().tolist()],
            ]
        case None | int() | float() | str():
            return value
        case list() | tuple() | set() | dict():
            name = next(name for name, kind in _CONTAINERS.items() if isinstance(value, kind))
            return [name, *(_to_json(x, lost, location) for x in (value.items() if isinstance(value, dict) else value))]
        case datetime.datetime():
            return ["timestamp", value.isoformat(), getattr(value.tzinfo, "key", None)]
        case datetime.date():
            return ["date", value.isoformat()]
        case datetime.timedelta():
            return ["timedelta", str(pd.Timedelta(value))]
        case complex():
            return ["complex", value.real, value.imag]
        case bytes():
            return ["bytes", value.hex()]
        case _ if value is pd.NA:
            return ["NA"]
    lost.append(location)
    return str(value)


def _from_json(stored: Any) -> Any:
    """Invert ``_to_json``."""
    if not isinstance(stored, list):
        return stored
    name, *parts = stored
    return _CONTAINERS[name](map(_from_json, parts)) if name in _CONTAINERS else _DECODERS[name](*parts)


def _is_plain_text(value: object) -> bool:
    return isinstance(value, str) and "\0" not in value


def _encode_attributes(attributes: Mapping[Any, Any], lost: list[str], location: str) -> tuple[JsonRecord, JsonRecord]:
    """Return the attributes that NetCDF preserves exactly, and a note that holds the rest."""
    plain = {}
    noted = []
    for name, value in attributes.items():
        is_unreserved = (
            isinstance(name, str) and name[:1].isalpha() and not name.isupper() and name not in _XARRAY_ATTRIBUTES
        )
        is_number = type(value) is float or (type(value) is int and abs(value) < 2**63)
        if is_unreserved and (is_number or (type(value) is str and _is_plain_text(value))):
            plain[name] = value
        else:
            noted.append(_to_json((name, value), lost, f"attribute {name} of {location}"))
    return plain, {"attributes": noted} if noted else {}


def _encode_variable(variable: xr.Variable, lost: list[str], location: str) -> tuple[xr.Variable, JsonRecord]:
    """Return a variable as numbers or text, and a note of whatever else is needed to restore it."""
    attributes, note = _encode_attributes(variable.attrs, lost, location)
    dtype = variable.dtype
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and not isinstance(dtype, pd.StringDtype):
        values = np.asarray(variable.to_index(), object)
        if isinstance(dtype, pd.CategoricalDtype):
            note["categories"] = _to_json((dtype.categories.tolist(), dtype.ordered), lost, location)
        else:
            note["pandas_dtype"] = str(dtype)
    else:
        values = variable.values

    if values.dtype.kind in "Mm":  # follow the CF conventions, so that other readers see dates too
        note |= {"dtype": values.dtype.str, "attributes": _to_json(list(variable.attrs.items()), lost, location)[1:]}
        unit = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        attributes = {"units": f"{unit} since 1970-01-01" if values.dtype.kind == "M" else unit}
        values = values.astype(np.int64)
    elif values.dtype == np.float16:
        note["dtype"] = values.dtype.str
        values = values.astype(np.float32)
    elif values.dtype.kind not in "iufbc" and not all(map(_is_plain_text, values.flat)):
        note["values"] = _to_json(values, lost, location)
        values = np.array([str(value).replace("\0", "") for value in values.flat], object).reshape(values.shape)
    return xr.Variable(variable.dims, values, attributes), note


def _decode_variable(variable: xr.Variable, note: JsonRecord) -> xr.Variable:
    """Invert ``_encode_variable``."""
    values = _from_json(note["values"]) if "values" in note else variable.values
    attributes = variable.attrs
    if "dtype" in note:
        values = values.astype(note["dtype"])
        attributes = {} if values.dtype.kind in "Mm" else attributes
    elif "categories" in note:
        values = pd.Categorical(values, *_from_json(note["categories"]))
    elif "pandas_dtype" in note:
        with suppress(TypeError, ValueError):  # intervals, say, stay the text that they were saved as
            values = pd.Index(values, dtype=note["pandas_dtype"])
    return xr.Variable(variable.dims, values, attributes | dict(map(_from_json, note.get("attributes", []))))


def _encode_group(group: xr.Dataset, lost: list[str], name: str) -> tuple[xr.Dataset, JsonRecord]:
    attributes, note = _encode_attributes(group.attrs, lost, name)
    stacked = {
        dim: list(index.names) for dim, index in group.indexes.items() if dim in group.dims and index.nlevels > 1
    }
    group = group.reset_index(list(stacked))
    variables: dict[Hashable, xr.Variable] = {}
    notes = {}
    for key, variable in group.variables.items():
        variables[key], notes[key] = _encode_variable(variable, lost, f"{name}/{key}")
    note |= {"stacked": stacked, "variables": {key: entry for key, entry in notes.items() if entry}}
    return _assemble(group, variables, attributes), {key: part for key, part in note.items() if part}


def _decode_group(group: xr.Dataset, note: JsonRecord) -> xr.Dataset:
    notes = note.get("variables", {})
    variables = {
        key: _decode_variable(value, notes[key]) if key in notes else value for key, value in group.variables.items()
    }
    attributes = group.attrs | dict(map(_from_json, note.get("attributes", [])))
    return _assemble(group, variables, attributes).set_index(note.get("stacked", {}))


def _assemble(template: xr.Dataset, variables: Mapping[Hashable, xr.Variable], attributes: JsonRecord) -> xr.Dataset:
    """Return a Dataset of the ``variables``, split into data and coordinates as in ``template``."""
    data_vars = {key: variables[key] for key in template.data_vars}
    return xr.Dataset(data_vars, {key: variables[key] for key in template.coords}, attributes)


def encode(groups: Mapping[str, xr.Dataset]) -> tuple[dict[str, xr.Dataset], JsonRecord]:
    """Return the groups in the types that NetCDF has, and their notes by name. Warn of values kept only as text."""
    lost: list[str] = []
    encoded = {name: _encode_group(group, lost, name) for name, group in groups.items()}
    if lost:
        warn(
            f"A file cannot hold the types in {format_values(dict.fromkeys(lost), 12)}, so they are saved as text. "
            "To keep the values, convert them to numbers, text, dates, or lists or dicts of those."
        )
    return {name: group for name, (group, _) in encoded.items()}, {name: note for name, (_, note) in encoded.items()}


def decode(groups: Mapping[str, xr.Dataset], notes: JsonRecord) -> dict[str, xr.Dataset]:
    """Invert ``encode``. A group without notes stays as it is."""
    return {name: _decode_group(group, notes[name]) if notes.get(name) else group for name, group in groups.items()}

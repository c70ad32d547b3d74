"""The saved-fit file. ``docs/saving.md`` describes the format; a change to it needs a new version and a migration."""

import json
import os
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail import __version__
from bayesfrail._files import atomic
from bayesfrail._types import Array
from bayesfrail.data import columns
from bayesfrail.data.clock import PRECISIONS, Clock, distinct_times
from bayesfrail.data.formula import Formula, parse
from bayesfrail.data.outcome import Outcome, read_outcome, read_times
from bayesfrail.data.preparation import assemble
from bayesfrail.data.storable import check_storable
from bayesfrail.data.weights import Weights
from bayesfrail.errors import DataWarning
from bayesfrail.laws.effects import get_effects
from bayesfrail.laws.frailties import get_frailty
from bayesfrail.likelihood.baselines import find_baseline
from bayesfrail.likelihood.event import Event
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.predictor import Predictor
from bayesfrail.results import format1

FORMAT = 2
_DATA, _ESTIMATES = "bayesfrail_data", "bayesfrail_estimates"


class UnreadableFit(ValueError):
    pass


def _label(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else str(value)


def _encode(column: Any) -> tuple[Array, dict[str, Any]]:
    """A Series or an Index as numbers, and what it takes to turn them back."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        return np.asarray(column, np.int8 if column.dtype == bool else None), {"type": str(column.dtype)}
    if column.dtype.kind in "Mm":
        zone = getattr(column.dtype, "tz", None)
        kind = "datetime64[us]" if column.dtype.kind == "M" else "timedelta64[us]"
        return column.to_numpy(kind).view(np.int64), {"type": kind, "zone": zone and str(zone)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = pd.Categorical(column)
        levels = list(map(_label, values.categories))
        return values.codes.astype(np.int64), {"type": "category", "levels": levels, "ordered": bool(values.ordered)}
    codes, uniques = pd.factorize(column)
    return codes, {"type": "text", "levels": list(map(_label, uniques))}


def _decode(values: Array, note: dict[str, Any]) -> Any:
    if note["type"] == "category":
        return pd.Categorical.from_codes(values, note["levels"], ordered=note["ordered"])
    if note["type"] == "text":
        return np.array([*note["levels"], np.nan], object)[values]
    if note.get("zone"):
        return pd.DatetimeIndex(values.astype(note["type"]), tz="UTC").tz_convert(note["zone"]).array
    return values.astype(note["type"])


def _storable(group: xr.Dataset) -> xr.Dataset:
    """With coordinates and attributes of the types that NetCDF has."""
    odd = [name for name, labels in group.coords.items() if labels.dtype.kind not in "iufU"]
    group = group.assign_coords({name: np.array([str(x) for x in group[name].values], object) for name in odd})
    return group.drop_attrs(deep=False).assign_attrs(
        {k: v for k, v in group.attrs.items() if type(v) in (str, int, float)}
    )


def write(
    path: str | os.PathLike[str], model: Model, record: dict[str, Any], arrays: dict[str, Array], groups: dict[str, Any]
) -> None:
    data = model.data
    check_storable(data.formula)
    encoded = {f"column_{k}": _encode(column) for k, (_, column) in enumerate(data.frame.items())}
    encoded["index"] = _encode(data.frame.index.to_flat_index())
    encoded["weight"] = _encode(pd.Series(data.weights.given))
    encoded |= {f"outcome_{name}": _encode(pd.Series(values)) for name, values in data.outcome.arrays().items()}
    record = record | {
        "formula": data.formula.text,
        "dot": data.formula.dot,
        "arithmetic": data.formula.arithmetic.name,
        "clock": {"noise": data.clock.noise, "precision": data.clock.precision.name},
        "weights": data.weights.kind,
        "subject": data.subject,
        "baseline": model.baseline_name,
        "frailty": model.frailty.name,
        "effects": model.effects,
        "delayed_entry": model.delayed_entry,
        "scale": asdict(model.scale),
        "labels": model.labels,
        "n_dropped": data.n_dropped,
        "columns": list(data.frame.columns),
        "encodings": {name: note for name, (_, note) in encoded.items()},
    }
    root = {"bayesfrail_format": FORMAT, "bayesfrail_version": __version__, "bayesfrail_fit": json.dumps(record)}
    own = {
        _DATA: xr.Dataset({name: ("row", values) for name, (values, _) in encoded.items()}),
        _ESTIMATES: xr.Dataset({name: ([f"{name}_{k}" for k in range(x.ndim)], x) for name, x in arrays.items()}),
    }
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=root), **{k: _storable(group) for k, group in groups.items()}, **own}
    )
    checked = {
        f"/{name}": {k: {"fletcher32": True} for k, v in group.items() if v.ndim and v.size}
        for name, group in own.items()
    }
    with atomic(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=checked)


def _outcome(formula: Formula, frame: pd.DataFrame, decoded: dict[str, Array]) -> Outcome:
    fields = {name.removeprefix("outcome_"): x for name, x in decoded.items() if name.startswith("outcome_")}
    if fields:
        return Outcome(**fields)
    return read_outcome(formula, frame, read_times(formula, frame))  # format 1 holds only the columns


def _model(record: dict[str, Any], stored: xr.Dataset) -> Model:
    formula = parse(record["formula"], record["dot"] or (), record["arithmetic"])
    check_storable(formula)
    decoded = {name: _decode(stored[name].values, note) for name, note in record["encodings"].items()}
    named = {name: decoded[f"column_{k}"] for k, name in enumerate(record["columns"])}
    typed = {name: pd.Series(values, dtype=values.dtype) for name, values in named.items()}
    frame = columns.table(typed, pd.Index(decoded["index"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was fitted
        outcome = _outcome(formula, frame, decoded)
        times = {name: values for name, values in outcome.arrays().items() if name != "status"}
        clock = Clock(distinct_times(times), record["clock"]["noise"], PRECISIONS[record["clock"]["precision"]])
        data = assemble(
            formula, frame, outcome, clock, Weights(decoded["weight"], record["weights"]), record["subject"]
        )
    data = replace(data, n_dropped=record["n_dropped"])
    state = dict(record["scale"])
    if state["knots"] is not None:
        *state["knots"], state["end"] = state["knots"]
    *centre, offset_centre = state["centre"]
    predictor = replace(Predictor.of(data, centred=False), centre=np.array(centre), offset_centre=offset_centre)
    effects = get_effects(record["effects"])
    name, kind = find_baseline(record["baseline"])
    event = Event(data, kind.restore(name, data, effects, state), effects, predictor)
    model = Model((event,), get_frailty(record["frailty"]), record["delayed_entry"])
    if len(model.labels) != len(record["labels"]):
        raise ValueError(f"its formula now gives the parameters {model.labels}, not {record['labels']}")
    return model


def read(path: str | os.PathLike[str]) -> tuple[Model, dict[str, Any], dict[str, Array], dict[str, Any]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with h5netcdf.File(path, "r") as file:
            version = file.attrs.get("bayesfrail_format")
    except Exception as error:
        raise UnreadableFit(
            f"{path} is not a saved bayesfrail fit, or is truncated or damaged: it is not valid NetCDF-4."
        ) from error
    if not isinstance(version, int | np.integer) or version < 1:
        raise UnreadableFit(f"{path} is a NetCDF file, but not a saved bayesfrail fit.")
    if version > FORMAT:
        raise UnreadableFit(
            f"{path} has format version {version}, newer than this bayesfrail reads ({FORMAT}). Upgrade bayesfrail."
        )
    with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
        record = json.loads(tree.attrs["bayesfrail_fit"])
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    if version == 1:
        record |= format1.implied_record(groups[_DATA]["weight"].values)
    arrays = {str(name): x.values for name, x in groups.pop(_ESTIMATES).items()}
    model = _model(record, groups.pop(_DATA))
    if record["arithmetic"] == "stored":
        format1.warn_if_misread(model)
    return model, record, arrays, groups

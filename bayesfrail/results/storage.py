"""The saved-fit file. ``docs/saving.md`` describes the format; a change to it needs a new version and a migration."""

import json
import os
import warnings
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from bayesfrail import __version__
from bayesfrail._files import atomic
from bayesfrail.data.several import SeveralData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataWarning
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.tabulated import TabulatedModel
from bayesfrail.results import format1, saved_rows, saved_table
from bayesfrail.results.saved import Record, Saved, parameters_from_dataset, parameters_to_dataset
from bayesfrail.results.saved_model import read_model, write_model

FORMAT = 2
_OWN = "bayesfrail_"  # begins the name of each group that is not for ArviZ
_DATA = "bayesfrail_data"
_PARAMETERS = "bayesfrail_parameters"
_TABLE = "bayesfrail_hazards"  # in their place, for a hand-written model


class UnreadableFit(ValueError):
    """The file cannot be opened as a fit. The message says why."""


def _storable(group: xr.Dataset) -> xr.Dataset:
    """With coordinates and attributes of the types that NetCDF has."""
    odd = [name for name, labels in group.coords.items() if labels.dtype.kind not in "iufU"]
    as_text = {name: np.array([str(label) for label in group[name].values], object) for name in odd}
    plain = {name: value for name, value in group.attrs.items() if type(value) in (str, int, float)}
    return group.assign_coords(as_text).drop_attrs(deep=False).assign_attrs(plain)


def _checksums(group: xr.Dataset) -> dict[str, dict[str, bool]]:
    """The encoding that gives one to each array that can have one."""
    return {str(name): {"fletcher32": True} for name, values in group.items() if values.ndim and values.size}


def _encode_rows(data: SurvivalData) -> tuple[Record, dict[str, xr.Dataset]]:
    """Each of several events has a record and a group of its own."""
    if not isinstance(data, SeveralData):
        record, rows = saved_rows.write_rows(data)
        return record, {_DATA: rows}
    records, each = zip(*map(saved_rows.write_rows, data.parts.values()))
    record = {"several": dict(zip(data.parts, records)), "recurrent": list(data.recurrent)}
    return record, {f"{_DATA}_{k}": rows for k, rows in enumerate(each)}


def _restore_rows(record: Record, groups: dict[str, xr.Dataset], group: str = _DATA) -> SurvivalData:
    """The inverse of ``_encode_rows``. It takes what it reads out of the ``groups``."""
    if "several" in record:
        each = enumerate(record["several"].items())
        parts = {name: _restore_rows(own, groups, f"{_DATA}_{k}") for k, (name, own) in each}
        return SeveralData.of(parts, tuple(record["recurrent"]))
    rows = groups.pop(group)
    formula = saved_rows.read_formula(record)
    frame = saved_rows.read_frame(record, rows)
    return saved_rows.restore_data(record, formula, frame, saved_rows.read_outcome(rows), rows["weight"].values)


def _encode(model: Model, parameters: Parameters) -> tuple[Record, dict[str, xr.Dataset]]:
    """The model's part of the record, and its groups."""
    if isinstance(model, TabulatedModel):
        of_rows, rows = saved_rows.write_rows(model.plain.data)
        record = of_rows | write_model(model.plain) | {"listed_by": model.data.design.inputs}
        return record, {_DATA: rows, _TABLE: saved_table.to_dataset(model, parameters)}
    of_rows, rows = _encode_rows(model.data)
    return of_rows | write_model(model), rows | {_PARAMETERS: parameters_to_dataset(model, parameters)}


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    """Replace any file at ``path``, once the new one is complete."""
    of_model, arrays = _encode(saved.model, saved.parameters)
    record = {"kind": saved.kind, "message": saved.message, "details": saved.details} | of_model
    attributes = {"bayesfrail_format": FORMAT, "bayesfrail_version": __version__, "bayesfrail_fit": json.dumps(record)}

    groups = saved.groups | arrays
    nodes = {name: _storable(group) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **nodes})
    encoding = {f"/{name}": _checksums(group) for name, group in groups.items() if name.startswith(_OWN)}
    with atomic(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def _version(path: str | os.PathLike[str]) -> int:
    """The file's format, if this release can read it."""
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
    return int(version)


def _restore(record: Record, groups: dict[str, xr.Dataset]) -> Saved:
    model = read_model(record, _restore_rows(record, groups))
    if "listed_by" in record:
        model, parameters = saved_table.from_dataset(model, groups.pop(_TABLE), record["listed_by"])
    else:
        parameters = parameters_from_dataset(model, groups.pop(_PARAMETERS))
    return Saved(record["kind"], model, parameters, record["message"], record["details"], groups)


def read(path: str | os.PathLike[str]) -> Saved:
    """Open a file of any format so far."""
    version = _version(path)
    with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
        record = json.loads(tree.attrs["bayesfrail_fit"])
        groups = {node.relative_to(tree): node.to_dataset().load() for node in tree.descendants}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was fitted
        saved = format1.migrate(record, groups) if version == 1 else _restore(record, groups)
    for model in saved.model.alone:
        format1.warn_if_misread(model)
    return saved

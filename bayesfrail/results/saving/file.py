"""The saved-fit file. ``docs/saving.md`` describes the format; a change to it needs a new version and a migration."""

import json
import os
import warnings
import zlib
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr

from bayesfrail import __version__
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataWarning
from bayesfrail.io.atomic_write import atomic_output_path
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.saving import format1, netcdf_groups
from bayesfrail.results.saving import model as saved_table
from bayesfrail.results.saving import rows as saved_rows
from bayesfrail.results.saving.contents import JsonRecord, SavedFit, parameters_from_dataset, parameters_to_dataset
from bayesfrail.results.saving.model import model_from_record, model_to_record

FORMAT_VERSION = 2
_OWN = "bayesfrail_"  # begins the name of each group that is not for ArviZ
_DATA = "bayesfrail_data"
_PARAMETERS = "bayesfrail_parameters"
_TABLE = "bayesfrail_hazards"  # in their place, for a hand-written model
_READ_BY_FIT = ("posterior", "sample_stats", "log_likelihood")  # the groups for ArviZ that a fit's answers rest on
_RECORD = "bayesfrail_fit"
_CHECKSUMS = "bayesfrail_checksums"
_ROOT = "/"


class UnreadableFit(ValueError):
    """The file cannot be opened as a fit. The message says why."""


def _fletcher_encoding(group: xr.Dataset) -> dict[str, dict[str, bool]]:
    """The encoding with which HDF5 detects damage to each array that allows it."""
    return {str(name): {"fletcher32": True} for name, values in group.items() if values.ndim and values.size}


def _checksums(record: JsonRecord, groups: dict[str, xr.Dataset]) -> dict[str, int]:
    """The CRC-32 of the record, and of each array of numbers that a fit's answers rest on, by its path in the file.

    HDF5's own checksums do not cover attributes, and are renewed when an array is edited.
    """
    checksums = {_RECORD: zlib.crc32(json.dumps(record).encode())}
    for name, group in groups.items():
        if name.startswith(_OWN) or name in _READ_BY_FIT:
            for variable, array in group.items():
                if array.dtype.kind in "iufb":
                    values = np.ascontiguousarray(array.values, array.dtype.newbyteorder("<"))
                    checksums[f"{name}/{variable}"] = zlib.crc32(values.data)
    return checksums


def _altered(record: JsonRecord, groups: dict[str, xr.Dataset], stored: dict[str, int]) -> list[str]:
    """The parts of a file that differ from their ``stored`` checksums. What has been added since has none."""
    found = _checksums(record, groups) if stored else {}
    return [name for name, checksum in found.items() if stored.get(name, checksum) != checksum]


def _encode_rows(data: SurvivalData) -> tuple[JsonRecord, dict[str, xr.Dataset]]:
    """Each of several events has a record and a group of its own."""
    if not isinstance(data, MultiEventData):
        record, rows = saved_rows.encode_rows(data)
        return record, {_DATA: rows}
    records, each = zip(*map(saved_rows.encode_rows, data.parts.values()))
    record = {"several": dict(zip(data.parts, records)), "recurrent": list(data.recurrent)}
    return record, {f"{_DATA}_{k}": rows for k, rows in enumerate(each)}


def _restore_rows(record: JsonRecord, groups: dict[str, xr.Dataset], group: str = _DATA) -> SurvivalData:
    """The inverse of ``_encode_rows``. It takes what it reads out of the ``groups``."""
    if "several" in record:
        each = enumerate(record["several"].items())
        parts = {name: _restore_rows(own, groups, f"{_DATA}_{k}") for k, (name, own) in each}
        return MultiEventData.from_parts(parts, tuple(record["recurrent"]))
    rows = groups.pop(group)
    formula = saved_rows.read_formula(record)
    frame = saved_rows.read_frame(record, rows)
    return saved_rows.restore_data(record, formula, frame, saved_rows.read_response(rows), rows["weight"].values)


def _encode(model: Model, parameters: Parameters) -> tuple[JsonRecord, dict[str, xr.Dataset]]:
    """The model's part of the record, and its groups."""
    if isinstance(model, TabulatedModel):
        of_rows, rows = saved_rows.encode_rows(model.base_model.data)
        record = of_rows | model_to_record(model.base_model) | {"listed_by": model.data.design.input_columns}
        return record, {_DATA: rows, _TABLE: saved_table.tabulated_to_dataset(model, parameters)}
    of_rows, rows = _encode_rows(model.data)
    return of_rows | model_to_record(model), rows | {_PARAMETERS: parameters_to_dataset(model, parameters)}


def write(path: str | os.PathLike[str], saved: SavedFit) -> None:
    """Replace any file at ``path``, once the new one is complete."""
    of_model, arrays = _encode(saved.model, saved.parameters)
    record = {"kind": saved.kind, "message": saved.message, "details": saved.metadata} | of_model
    groups = saved.datasets | arrays
    nodes, record["group_notes"] = netcdf_groups.encode(groups)
    nodes[_ROOT] = nodes.get(_ROOT, xr.Dataset()).assign_attrs(
        {
            "bayesfrail_format": FORMAT_VERSION,
            "bayesfrail_version": __version__,
            _RECORD: json.dumps(record),
            _CHECKSUMS: json.dumps(_checksums(json.loads(json.dumps(record)), nodes)),
        }
    )
    tree = xr.DataTree.from_dict(nodes)
    encoding = {f"/{name}": _fletcher_encoding(nodes[name]) for name in groups if name.startswith(_OWN)}
    with atomic_output_path(path) as scratch:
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
    if version > FORMAT_VERSION:
        raise UnreadableFit(
            f"{path} has format version {version}, newer than this bayesfrail reads ({FORMAT_VERSION}). "
            "Upgrade bayesfrail."
        )
    return int(version)


def _restore(record: JsonRecord, groups: dict[str, xr.Dataset]) -> SavedFit:
    model = model_from_record(record, _restore_rows(record, groups))
    if "listed_by" in record:
        model, parameters = saved_table.tabulated_from_dataset(model, groups.pop(_TABLE), record["listed_by"])
    else:
        parameters = parameters_from_dataset(model, groups.pop(_PARAMETERS))
    return SavedFit(record["kind"], model, parameters, record["message"], record["details"], groups)


def read(path: str | os.PathLike[str]) -> SavedFit:
    """Open a file of any format so far."""
    path = os.path.expanduser(path)
    version = _version(path)
    with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
        record = json.loads(tree.attrs[_RECORD])
        checksums = json.loads(tree.attrs.get(_CHECKSUMS, "{}"))  # the first files of format 2 have none
        notes = record.get("group_notes", {})
        nodes = {node.relative_to(tree): node.to_dataset().load() for node in tree.descendants}
        if _ROOT in notes:
            root = tree.to_dataset().load()
            root.attrs = {name: value for name, value in root.attrs.items() if not name.startswith(_OWN)}
            nodes[_ROOT] = root
    altered = _altered(record, nodes, checksums)
    groups = netcdf_groups.decode(nodes, notes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was fitted
        saved = format1.migrate(record, groups) if version == 1 else _restore(record, groups)
    if altered:  # only now, since restoring can often say more exactly what is wrong
        raise ValueError(f"{', '.join(altered)} changed after the fit was saved")
    for model in saved.model.single_event_models:
        format1.warn_if_misread(model)
    return saved

"""Writing and reading the NetCDF file of a saved fit.

A file holds a JSON *record* in a root attribute, and arrays in NetCDF *groups*. ``docs/file-format.md``
describes the format; a change to it needs a new version and a migration.
"""

import json
import os
import threading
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
_PACKAGE_PREFIX = "bayesfrail_"  # begins the name of each group that is not for ArviZ
_DATA = "bayesfrail_data"
_PARAMETERS = "bayesfrail_parameters"
_TABLE = "bayesfrail_hazards"  # replaces the parameters, for a tabulated custom model
_READ_BY_FIT = ("posterior", "sample_stats", "log_likelihood")  # the ArviZ groups that a fit's results rest on
_RECORD = "bayesfrail_fit"
_CHECKSUMS = "bayesfrail_checksums"
_ROOT = "/"
_IMPUTATION = "__imputation_"  # in a pooled fit's file, stands between a group's name and the position of its fit
_READ_LOCK = threading.Lock()  # xarray shares a file's handle among its readers, and the first to finish closes it


class UnreadableFit(ValueError):
    """The file cannot be opened as a fit. The message says why."""


def _fletcher_encoding(group: xr.Dataset) -> dict[str, dict[str, bool]]:
    """Return the encoding that turns on HDF5's Fletcher-32 checksum for each array that allows it."""
    return {str(name): {"fletcher32": True} for name, values in group.items() if values.ndim and values.size}


def _checksums(record: JsonRecord, groups: dict[str, xr.Dataset]) -> dict[str, int]:
    """Return the CRC-32 of the record, and of each numeric array that a fit's results rest on, by its path.

    HDF5's own checksums do not cover attributes, and are renewed when an array is edited.
    """
    checksums = {_RECORD: zlib.crc32(json.dumps(record).encode())}
    for name, group in groups.items():
        if name.startswith(_PACKAGE_PREFIX) or name.partition(_IMPUTATION)[0] in _READ_BY_FIT:
            for variable, array in group.items():
                if array.dtype.kind in "iufb":
                    values = np.ascontiguousarray(array.values, array.dtype.newbyteorder("<"))
                    checksums[f"{name}/{variable}"] = zlib.crc32(values.data)
    return checksums


def _altered_parts(record: JsonRecord, groups: dict[str, xr.Dataset], stored: dict[str, int]) -> list[str]:
    """Return the parts of a file that differ from their ``stored`` checksums. Parts added since saving are ignored."""
    current = _checksums(record, groups) if stored else {}
    return [name for name, checksum in current.items() if stored.get(name, checksum) != checksum]


def _encode_rows(data: SurvivalData) -> tuple[JsonRecord, dict[str, xr.Dataset]]:
    """Return the data's record and groups. Each event of a multi-event model has one of each."""
    if not data.has_named_events:
        record, rows = saved_rows.encode_rows(data)
        return record, {_DATA: rows}
    records, datasets = zip(*map(saved_rows.encode_rows, data.parts.values()))
    record = {"several": dict(zip(data.parts, records)), "recurrent": list(data.recurrent)}
    return record, {f"{_DATA}_{k}": rows for k, rows in enumerate(datasets)}


def _restore_rows(record: JsonRecord, groups: dict[str, xr.Dataset], group: str = _DATA) -> SurvivalData:
    """Invert ``_encode_rows``, and remove the groups that were read from ``groups``."""
    if "several" in record:
        events = enumerate(record["several"].items())
        parts = {name: _restore_rows(event_record, groups, f"{_DATA}_{k}") for k, (name, event_record) in events}
        return MultiEventData.from_parts(parts, tuple(record["recurrent"]))
    rows = groups.pop(group)
    formula = saved_rows.read_formula(record)
    frame = saved_rows.read_frame(record, rows)
    return saved_rows.restore_data(record, formula, frame, saved_rows.read_response(rows), rows["weight"].values)


def _encode_model(model: Model, parameters: Parameters) -> tuple[JsonRecord, dict[str, xr.Dataset]]:
    """Return the record and the groups that hold a model, its data and its parameters."""
    if isinstance(model, TabulatedModel):
        data_record, rows = saved_rows.encode_rows(model.base_model.data)
        record = data_record | model_to_record(model.base_model) | {"listed_by": model.data.design.input_columns}
        return record, {_DATA: rows, _TABLE: saved_table.tabulated_to_dataset(model, parameters)}
    data_record, rows = _encode_rows(model.data)
    return data_record | model_to_record(model), rows | {_PARAMETERS: parameters_to_dataset(model, parameters)}


def _encode_fit(saved: SavedFit | list[SavedFit]) -> tuple[JsonRecord, dict[str, xr.Dataset]]:
    """Return the record and the groups of a fit, or of each fit that a pooled one is made of."""
    if isinstance(saved, SavedFit):
        model_record, arrays = _encode_model(saved.model, saved.parameters)
        record = {"kind": saved.kind, "message": saved.message, "details": saved.metadata} | model_record
        return record, saved.datasets | arrays
    records, by_fit = zip(*map(_encode_fit, saved))
    groups = {f"{name}{_IMPUTATION}{k}": own[name] for k, own in enumerate(by_fit) for name in own if name != _ROOT}
    return {"kind": "pooled", "imputations": records}, groups


def write(path: str | os.PathLike[str], saved: SavedFit | list[SavedFit]) -> None:
    """Write a fit or the fits of a pool, replacing any file at ``path`` only once the new one is complete."""
    record, groups = _encode_fit(saved)
    nodes, record["group_notes"] = netcdf_groups.encode(groups)
    attributes = {
        "bayesfrail_format": FORMAT_VERSION,
        "bayesfrail_version": __version__,
        _RECORD: json.dumps(record),
        _CHECKSUMS: json.dumps(_checksums(json.loads(json.dumps(record)), nodes)),  # of the record as it will be read
    }
    nodes[_ROOT] = nodes.get(_ROOT, xr.Dataset()).assign_attrs(attributes)
    tree = xr.DataTree.from_dict(nodes)
    encoding = {f"/{name}": _fletcher_encoding(nodes[name]) for name in groups if name.startswith(_PACKAGE_PREFIX)}
    with atomic_output_path(path) as temporary_path:
        tree.to_netcdf(temporary_path, engine="h5netcdf", encoding=encoding)


def _read_format_version(path: str | os.PathLike[str]) -> int:
    """Return the file's format version. Raise unless it is a saved fit that this release can read."""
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


def _restore_fit(record: JsonRecord, groups: dict[str, xr.Dataset]) -> SavedFit:
    model = model_from_record(record, _restore_rows(record, groups))
    if "listed_by" in record:
        model, parameters = saved_table.tabulated_from_dataset(model, groups.pop(_TABLE), record["listed_by"])
    else:
        parameters = parameters_from_dataset(model, groups.pop(_PARAMETERS))
    return SavedFit(record["kind"], model, parameters, record["message"], record["details"], groups)


def _restore_imputation(record: JsonRecord, groups: dict[str, xr.Dataset], position: int) -> SavedFit:
    suffix = f"{_IMPUTATION}{position}"
    return _restore_fit(record, {name.removesuffix(suffix): groups[name] for name in groups if name.endswith(suffix)})


def read(path: str | os.PathLike[str]) -> SavedFit | list[SavedFit]:
    """Read a saved fit, or the fits of a pool, in the current format or any earlier one."""
    path = os.path.expanduser(path)
    version = _read_format_version(path)
    with _READ_LOCK, xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
        record = json.loads(tree.attrs[_RECORD])
        checksums = json.loads(tree.attrs.get(_CHECKSUMS, "{}"))  # the first files of format 2 have none
        notes = record.get("group_notes", {})
        nodes = {node.relative_to(tree): node.to_dataset().load() for node in tree.descendants}
        if _ROOT in notes:
            root = tree.to_dataset().load()
            root.attrs = {name: value for name, value in root.attrs.items() if not name.startswith(_PACKAGE_PREFIX)}
            nodes[_ROOT] = root
    altered = _altered_parts(record, nodes, checksums)
    groups = netcdf_groups.decode(nodes, notes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when the model was fitted
        if "imputations" in record:
            fits = [_restore_imputation(own, groups, k) for k, own in enumerate(record["imputations"])]
        else:
            fits = [format1.migrate(record, groups) if version == 1 else _restore_fit(record, groups)]
    if altered:  # raised last, since restoring can often say more exactly what is wrong
        raise ValueError(f"{', '.join(altered)} changed after the fit was saved")
    for model in fits[0].model.single_event_models:
        format1.warn_if_misread(model)
    return fits if "imputations" in record else fits[0]

"""Opening a fit saved in format 1.

That format holds a formula and its columns, but not how they were interpreted. Its estimates depend on the first
release's interpretation, so that is kept: formulas use NumPy's arithmetic, labels spelt differently and times that
differ by rounding stay distinct, and rows are not repeated by their counts.

Its estimates have no names. They are the optimiser's coordinates, or draws that include ``phi``, the unconstrained
parameters of the baseline's kernel.
"""

import warnings

import numpy as np
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.data.response import read_response, read_times
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataWarning, warn
from bayesfrail.likelihood.coordinates import OptimizerCoordinates, WhitenedCovariates
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.model.baselines import NonparametricBaseline
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.optimize.maximize import Maximum
from bayesfrail.results.saving import estimate as saved_estimate
from bayesfrail.results.saving import rows as saved_rows
from bayesfrail.results.saving.contents import JsonRecord, SavedFit
from bayesfrail.results.saving.model import model_from_record
from bayesfrail.results.uncertainty import CovarianceRoot, choose_covariance_anchors
from bayesfrail.terms import design

_ARITHMETIC = "stored"  # the name of the formula arithmetic of format 1


def _restore_data(record: JsonRecord, rows: xr.Dataset) -> SurvivalData:
    weights = rows["weight"].values
    record = record | {
        "dot": None,
        "subject": None,
        "arithmetic": _ARITHMETIC,
        "clock": {"noise": 0.0, "precision": "exact"},
        "weights": "fractional" if (weights != 1).any() else "counts",
    }
    formula = saved_rows.read_formula(record)
    frame = saved_rows.read_frame(record, rows)
    response = read_response(formula, frame, read_times(formula, frame))
    return saved_rows.restore_data(record, formula, frame, response, weights)


def _restore_model(record: JsonRecord, data: SurvivalData) -> Model:
    """Restore the model from the record's ``scale``.

    There, the last entry of ``centre`` is the offset's, and the last entry of ``knots`` is the baseline's ``end``.
    """
    scale = record["scale"]
    *centre, offset_centre = scale["centre"]
    if len(centre) != len(data.design.main_column_names):
        raise ValueError(
            f"its formula now gives the terms {data.design.main_column_names}, which are not in {record['labels']}"
        )
    baseline = {"log_unit": scale["log_unit"], "spread": scale["spread"]}
    if scale["knots"] is not None:
        *knots, end = scale["knots"]
        baseline |= {"knots": knots, "end": end}
    predictor = {
        "centre": centre,
        "spread": LinearPredictor.from_data(data, centred=False).sd,
        "offset_centre": offset_centre,
        "design": design.describe_design(data.design),
    }
    model = model_from_record(record | {"events": [{"baseline": baseline, "predictors": {"beta": predictor}}]}, data)
    labels = model.layout.labels
    reordered = labels != record["labels"] and sorted(labels) == sorted(record["labels"])
    if reordered or len(labels) != len(record["labels"]):  # labels that are only spelled differently do no harm
        raise ValueError(f"its formula now gives the parameters {labels}, not {record['labels']}")
    return model


def _migrate_bayes_fit(
    record: JsonRecord, model: Model, arrays: dict[str, Array], groups: dict[str, xr.Dataset]
) -> SavedFit:
    draws = Parameters(arrays["beta"], arrays["phi"], arrays["theta"])
    beta_shape = (len(draws), len(model.event.predictor.column_names))
    if draws.beta.shape != beta_shape or draws.phi.shape != (len(draws), *model.event.baseline.phi_shape):
        raise ValueError("its draws do not match its model")
    metadata = {"priors": record["priors"], "given_priors": record["given_priors"]}
    return SavedFit("bayes", model, draws, record["message"], metadata, groups)


def _checked_coordinates(model: Model, whitening: Array) -> OptimizerCoordinates:
    """Return the optimiser's coordinates. Raise if the saved ``whitening`` matrix is not that of the data.

    That matrix is the only trace in the file of how its covariates were encoded.
    """
    current = WhitenedCovariates.from_model(model)
    scale = current.root_mean_square[:, None]
    if not np.allclose(current.whitening * scale, whitening * scale, rtol=1e-5, atol=1e-8):
        raise ValueError("its covariates do not match its estimates")
    return OptimizerCoordinates(model, current.whitening)


def _migrate_ml_fit(record: JsonRecord, model: Model, arrays: dict[str, Array]) -> SavedFit:
    coordinates = _checked_coordinates(model, arrays["whitening"])
    maximum = Maximum(arrays["x"], float(arrays["value"]), arrays["information"], arrays["free"] > 0)
    estimate = Estimate(maximum, arrays["covariance"], record["message"], arrays.get("jumps"))
    if estimate.jumps is None:
        covariance_root = CovarianceRoot.from_covariance(estimate.covariance)
    elif len(estimate.jumps) == len(EventTimeGrid(model.data.response, model.data.rows.stratum)):
        covariance_root = CovarianceRoot.from_joint_covariance(
            arrays["baseline_covariance"], choose_covariance_anchors(model)
        )
    else:
        raise ValueError("its baseline does not match its event times")
    metadata = {"method": record["method"], "ties": record["ties"]}
    groups = {saved_estimate.NETCDF_GROUP: saved_estimate.to_dataset(model, coordinates, estimate, covariance_root)}
    return SavedFit("ml", model, coordinates.to_parameters(maximum.x[None]), record["message"], metadata, groups)


def migrate(record: JsonRecord, groups: dict[str, xr.Dataset]) -> SavedFit:
    """Return the contents that format 2 would hold for the same fit."""
    model = _restore_model(record, _restore_data(record, groups.pop("bayesfrail_data")))
    arrays = {str(name): values.values for name, values in groups.pop("bayesfrail_estimates").items()}
    if record["kind"] == "ml":
        return _migrate_ml_fit(record, model, arrays)
    return _migrate_bayes_fit(record, model, arrays, groups)


def _encoded_arrays(data: SurvivalData, ties_matter: bool) -> dict[str, Array]:
    """Return the arrays that the data were encoded as, under the names that a warning gives them."""
    return {
        "covariates": data.rows.X,
        "offsets": data.rows.offset,
        "strata": data.rows.stratum,
        "clusters": data.cluster,
        "times": data.response.midpoint,
        "events": data.response.status,
        "ties": np.array(len(data.tie_resolver.times) if ties_matter else 0),
    }


def _describe_differences(model: Model) -> str:
    """Return a sentence on what this release would encode differently in the saved data, or ``""``."""
    saved = model.data
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            current = prepare_single_event(saved.formula.text, saved.frame)
    except ValueError as error:
        return f"They would now be refused: {error}"
    ties_matter = isinstance(model.event.baseline, NonparametricBaseline)
    old = _encoded_arrays(saved, ties_matter)
    new = _encoded_arrays(current, ties_matter)
    changed = [name for name in old if old[name].shape != new[name].shape or not np.allclose(old[name], new[name])]
    return f"The {' and '.join(changed)} would now be different." if changed else ""


def warn_if_misread(model: Model) -> None:
    """Warn if a fit from format 1 rests on an interpretation of its formula or data that has since been corrected."""
    if model.data.formula.arithmetic.name != _ARITHMETIC:
        return
    differences = _describe_differences(model)
    if differences:
        warn(
            "This fit was saved by a release that read its formula or data differently. It keeps the numbers that it "
            f"was saved with; fit it again to correct them. {differences}"
        )

"""Opening a fit saved in format 1.

That format holds a formula and its columns but not how they were read. Its estimates belong to the reading of the first
release, so that reading is kept: NumPy's own arithmetic, every spelling of a label and every rounding of a time as its
own, and no count written out. Its estimates are the kernel's ``phi`` or the optimiser's coordinates, without names.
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

_ARITHMETIC = "stored"


def _data(record: JsonRecord, rows: xr.Dataset) -> SurvivalData:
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
    outcome = read_response(formula, frame, read_times(formula, frame))
    return saved_rows.restore_data(record, formula, frame, outcome, weights)


def _model(record: JsonRecord, data: SurvivalData) -> Model:
    """From the one ``scale``, in which the offset's centre follows the covariates', and the end follows the knots."""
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


def _sampled(record: JsonRecord, model: Model, arrays: dict[str, Array], groups: dict[str, xr.Dataset]) -> SavedFit:
    draws = Parameters(arrays["beta"], arrays["phi"], arrays["theta"])
    beta_shape = (len(draws), len(model.event.predictor.column_names))
    if draws.beta.shape != beta_shape or draws.phi.shape != (len(draws), *model.event.baseline.phi_shape):
        raise ValueError("its draws do not match its model")
    details = {"priors": record["priors"], "given_priors": record["given_priors"]}
    return SavedFit("bayes", model, draws, record["message"], details, groups)


def _coordinates(model: Model, whitening: Array) -> OptimizerCoordinates:
    """The whitening is the only trace in the file of how its covariates were encoded."""
    today = WhitenedCovariates.from_model(model)
    size = today.root_mean_square[:, None]
    if not np.allclose(today.whitening * size, whitening * size, rtol=1e-5, atol=1e-8):
        raise ValueError("its covariates do not match its estimates")
    return OptimizerCoordinates(model, today.whitening)


def _maximised(record: JsonRecord, model: Model, arrays: dict[str, Array]) -> SavedFit:
    coordinates = _coordinates(model, arrays["whitening"])
    best = Maximum(arrays["x"], float(arrays["value"]), arrays["information"], arrays["free"] > 0)
    estimate = Estimate(best, arrays["covariance"], record["message"], arrays.get("jumps"))
    if estimate.jumps is None:
        deviations = CovarianceRoot.from_covariance(estimate.covariance)
    elif len(estimate.jumps) == len(EventTimeGrid(model.data.response, model.data.rows.stratum)):
        deviations = CovarianceRoot.from_joint_covariance(
            arrays["baseline_covariance"], choose_covariance_anchors(model)
        )
    else:
        raise ValueError("its baseline does not match its event times")
    details = {"method": record["method"], "ties": record["ties"]}
    groups = {saved_estimate.NETCDF_GROUP: saved_estimate.to_dataset(model, coordinates, estimate, deviations)}
    return SavedFit("ml", model, coordinates.to_parameters(best.x[None]), record["message"], details, groups)


def migrate(record: JsonRecord, groups: dict[str, xr.Dataset]) -> SavedFit:
    """What format 2 would hold of the same fit."""
    model = _model(record, _data(record, groups.pop("bayesfrail_data")))
    arrays = {str(name): values.values for name, values in groups.pop("bayesfrail_estimates").items()}
    if record["kind"] == "ml":
        return _maximised(record, model, arrays)
    return _sampled(record, model, arrays, groups)


def _readings(data: SurvivalData, ties_matter: bool) -> dict[str, Array]:
    return {
        "covariates": data.rows.X,
        "offsets": data.rows.offset,
        "strata": data.rows.stratum,
        "clusters": data.cluster,
        "times": data.response.midpoint,
        "events": data.response.status,
        "ties": np.array(len(data.tie_resolver.times) if ties_matter else 0),
    }


def _differences(model: Model) -> str:
    """What today's reading of the same formula and columns changes, if anything."""
    saved = model.data
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            today = prepare_single_event(saved.formula.text, saved.frame)
    except ValueError as error:
        return f"They would now be refused: {error}"
    ties_matter = isinstance(model.event.baseline, NonparametricBaseline)
    then = _readings(saved, ties_matter)
    now = _readings(today, ties_matter)
    changed = [name for name in then if then[name].shape != now[name].shape or not np.allclose(then[name], now[name])]
    return f"The {' and '.join(changed)} would now be different." if changed else ""


def warn_if_misread(model: Model) -> None:
    """Say so if the fit rests on a reading that has been corrected since."""
    if model.data.formula.arithmetic.name != _ARITHMETIC:
        return
    differences = _differences(model)
    if differences:
        warn(
            "This fit was saved by a release that read its formula or data differently. It keeps the numbers that it "
            f"was saved with; fit it again to correct them. {differences}"
        )

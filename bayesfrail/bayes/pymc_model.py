"""A model as a plain ``pm.Model``: the one statement of its posterior."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.clustered import Arguments, ClusteredRV, as_columns, field_names
from bayesfrail.bayes.priors import Origin, Priors
from bayesfrail.bayes.pymc_parameters import add_parameters, parameter_coords
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.parametric import Laws
from bayesfrail.simulate.schedule import Schedule

OBSERVED = "outcome"


def cluster_labels(model: Model) -> Array:
    """As numbers or as text, which a file can hold, unless two would then be the same."""
    labels = model.data.clusters
    if labels.dtype.kind in "iuf":
        return labels.to_numpy()
    as_text = labels.map(str)
    return np.array(as_text, object) if as_text.is_unique else labels.to_numpy()


def row_coords(model: Model) -> dict[str, pd.RangeIndex | list[str]]:
    """Those of the observed matrix."""
    return {"row": pd.RangeIndex(len(model.data.rows)), "field": field_names(model.data.outcome)}


def _constants(model: Model) -> dict[str, Array]:
    named = Origin.of(model)._asdict() | {"basis": model.event.parametric_baseline.law.basis}
    return {name: np.array(value, float) for name, value in named.items()}


def _rows(model: Model) -> dict[str, Array]:
    """What the log-probability needs of each row and cluster."""
    data = model.data
    predictor = model.event.predictor
    arrays = {
        "offset": predictor.offset(data.rows),
        "covariates": predictor.covariates(data.rows),
        "cluster_index": data.cluster,
        "stratum_index": data.rows.stratum,
        "observed_outcome": as_columns(data.outcome),
    }
    if data.outcome.start is not None:
        arrays["start"] = data.outcome.start
    if (data.cluster_weights != 1).any():
        arrays["counts"] = data.cluster_weights
    return arrays


def _schedule(model: Model) -> dict[str, Array]:
    """What a draw needs besides."""
    schedule = Schedule.of(model.data.outcome, np.random.default_rng(0))
    arrays = {"censoring_time": schedule.limit}
    if schedule.visits is not None and schedule.coarse is not None:
        arrays |= {"visits": schedule.visits, "between_visits": schedule.coarse.astype(np.int64)}
    return arrays


def data_dependent(priors: Priors) -> dict[str, Array]:
    """By name, each container and constant in the log-probability of ``build(priors)`` that depends on the data."""
    numbers = _constants(priors.model) | _rows(priors.model)
    for variable in (*priors.variables, *priors.held):
        numbers |= variable.numbers()
    return numbers


def _add_outcome(
    built: pm.Model, model: Model, parameters: Parameters, constants: Mapping[str, TensorVariable]
) -> None:
    # In containers, the data stay out of the key under which PyTensor caches compiled code.
    containers = {name: pm.Data(name, values) for name, values in (_rows(model) | _schedule(model)).items()}
    observed = containers.pop("observed_outcome")
    cluster = pt.cast(containers.pop("cluster_index"), "int64")
    stratum = pt.cast(containers.pop("stratum_index"), "int64")
    arguments = Arguments(
        beta=parameters.beta,
        phi=parameters.phi,
        theta=parameters.theta,
        cluster=cluster,
        stratum=stratum,
        basis=constants["basis"],
        log_unit=constants["log_unit"],
        **containers,
    )
    built.register_rv(ClusteredRV.make(Laws.of(model), arguments), OBSERVED, observed=observed)


def build(priors: Priors) -> pm.Model:
    """The free variables, the parameters that follow from them, and the observed outcome."""
    model = priors.model
    coords = {**parameter_coords(priors), "cluster": cluster_labels(model), **row_coords(model)}
    constants = {name: pt.constant(value, name=name, dtype="float64") for name, value in _constants(model).items()}
    origin = Origin(**{name: constants[name] for name in Origin._fields})

    with pm.Model(coords=coords, model=None) as built:
        _add_outcome(built, model, add_parameters(built, priors, origin), constants)
    return built

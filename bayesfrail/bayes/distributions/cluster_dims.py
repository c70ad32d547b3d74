"""Labelling the clusters in the log-likelihood that PyMC computes.

PyMC names the axes of a variable's log-probability after the first axes of its value. Ours has a row for each
observation but a term for each cluster, so no ``dims`` can be right for both, and PyMC offers no hook. So the function
from which its log-densities, and nothing else, take their dimensions is wrapped. Other variables are left as they were.
"""

from functools import cache, wraps

import numpy as np
import pandas as pd
import pymc as pm
from pymc.stats import log_density
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.distributions.clustered import ClusteredRV, get_rv_arguments
from bayesfrail.bayes.graphs import current_value

CLUSTER_DIM = "cluster"
_WRAPPED = "coords_and_dims_for_inferencedata"


def storable_labels(labels: pd.Index) -> Array:
    """As numbers or as text, which a file can hold, unless two would then be the same."""
    if labels.dtype.kind in "iuf":
        return labels.to_numpy()
    as_text = labels.map(str)
    return np.array(as_text, object) if as_text.is_unique else labels.to_numpy()


def clustered_variables(variables: list[TensorVariable]) -> list[TensorVariable]:
    """Those that ``SharedFrailty`` or ``build_model`` made."""
    return [variable for variable in variables if isinstance(variable.owner.op, ClusteredRV)]


def cluster_labels(model: pm.Model, variable: TensorVariable) -> pd.Index:
    """One for each term of the variable's log-probability, under the data that the model holds now."""
    statement = variable.owner.op.rv_spec
    if statement.cluster_labels is not None:
        return statement.cluster_labels
    by_row = current_value("cluster", get_rv_arguments(variable).cluster)
    if statement.is_cluster_by_label:
        distinct = np.unique(by_row)
        return pd.Index(distinct if (distinct % 1).any() else distinct.astype(np.int64))
    count = by_row.max() + 1
    named = model.coords.get(CLUSTER_DIM) or ()
    return pd.Index(named) if len(named) == count else pd.RangeIndex(count)


def _label_clusters(model: pm.Model, coords: dict[str, Array], dims: dict[str, list[str]]) -> None:
    """The dimension is ``cluster``, unless the model has one of that name with other labels."""
    for variable in clustered_variables(model.observed_RVs):
        labels = storable_labels(cluster_labels(model, variable))
        is_free = CLUSTER_DIM not in coords or list(map(str, coords[CLUSTER_DIM])) == list(map(str, labels))
        dim = CLUSTER_DIM if is_free else f"{variable.name}_{CLUSTER_DIM}"
        coords[dim] = labels
        dims[variable.name] = [dim]


@cache
def patch_log_likelihood_dims() -> None:
    """Wrap the function, once. If PyMC no longer has it, the terms are merely unlabelled."""
    original = getattr(log_density, _WRAPPED, None)
    if original is None:
        return

    @wraps(original)
    def with_clusters(model: pm.Model) -> tuple[dict[str, Array], dict[str, list[str]]]:
        coords, dims = original(model)
        _label_clusters(model, coords, dims)
        return coords, dims

    setattr(log_density, _WRAPPED, with_clusters)

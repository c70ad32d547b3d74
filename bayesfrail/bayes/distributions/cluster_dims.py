"""Labelling the clusters in the log-likelihood that PyMC computes.

PyMC names the axes of a variable's log-probability after the first axes of its value. A clustered variable's value has
a row for each observation, but its log-probability a term for each cluster, so no ``dims`` can be right for both, and
PyMC offers no hook. So this module wraps the function from which PyMC's log-densities, and nothing else, take their
dimensions. Other variables are unaffected. Without it, ``pm.compute_log_likelihood`` would not name the clusters.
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
_PATCHED_FUNCTION = "coords_and_dims_for_inferencedata"


def storable_labels(labels: pd.Index) -> Array:
    """Return labels as numbers or text, which a file can hold, unless two would have the same text."""
    if labels.dtype.kind in "iuf":
        return labels.to_numpy()
    as_text = labels.map(str)
    return np.array(as_text, object) if as_text.is_unique else labels.to_numpy()


def clustered_variables(variables: list[TensorVariable]) -> list[TensorVariable]:
    """Return the variables that ``SharedFrailty`` or ``build_model`` made."""
    return [variable for variable in variables if isinstance(variable.owner.op, ClusteredRV)]


def cluster_labels(model: pm.Model, variable: TensorVariable) -> pd.Index:
    """Return a label for each term of the variable's log-probability, under the model's current data."""
    rv_spec = variable.owner.op.rv_spec
    if rv_spec.cluster_labels is not None:
        return rv_spec.cluster_labels
    cluster = current_value("cluster", get_rv_arguments(variable).columns.cluster)
    if rv_spec.is_cluster_by_label:
        distinct = np.unique(cluster)
        return pd.Index(distinct if (distinct % 1).any() else distinct.astype(np.int64))
    n_clusters = cluster.max() + 1
    coord_labels = model.coords.get(CLUSTER_DIM) or ()
    return pd.Index(coord_labels) if len(coord_labels) == n_clusters else pd.RangeIndex(n_clusters)


def _label_clusters(model: pm.Model, coords: dict[str, Array], dims: dict[str, list[str]]) -> None:
    """Add the cluster dimension to ``coords`` and ``dims``. Its name is prefixed if ``cluster`` has other labels."""
    for variable in clustered_variables(model.observed_RVs):
        labels = storable_labels(cluster_labels(model, variable))
        is_name_available = CLUSTER_DIM not in coords or list(map(str, coords[CLUSTER_DIM])) == list(map(str, labels))
        dim = CLUSTER_DIM if is_name_available else f"{variable.name}_{CLUSTER_DIM}"
        coords[dim] = labels
        dims[variable.name] = [dim]


@cache
def patch_log_likelihood_dims() -> None:
    """Make PyMC label log-likelihood terms by cluster. If it lacks the function to wrap, they stay unlabelled."""
    original = getattr(log_density, _PATCHED_FUNCTION, None)
    if original is None:
        return

    @wraps(original)
    def with_clusters(model: pm.Model) -> tuple[dict[str, Array], dict[str, list[str]]]:
        coords, dims = original(model)
        _label_clusters(model, coords, dims)
        return coords, dims

    setattr(log_density, _PATCHED_FUNCTION, with_clusters)

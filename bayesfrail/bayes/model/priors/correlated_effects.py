"""The prior of the standardised effects ``u`` of a term whose levels are correlated: a Gaussian Markov random field.

With ``Q`` the term's sparse precision, the log density is ``(log(det Q) - u'Q u - n_levels log(2 pi)) / 2``. In the
graph, ``Q`` is its ``diagonal``, ``(n_levels,)``, and the ``row``, ``column`` and ``entry`` of each element above that.
"""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayesfrail._types import Array
from bayesfrail.bayes.distributions.simulate_op import NumpyFunctionOp
from bayesfrail.bayes.model.priors.variables import FreeVariable, HyperparameterValues
from bayesfrail.terms.precision import LevelPrecision


def _correlate(normals: Array, diagonal: Array, row: Array, column: Array, entry: Array) -> Array:
    above = sparse.coo_array((entry, (row, column)), (len(diagonal), len(diagonal)))
    (drawn,) = LevelPrecision(above + above.T + sparse.diags_array(diagonal)).correlate(normals[None])
    return drawn


def _random_graph(*arguments: TensorVariable) -> TensorVariable:
    diagonal, row, column, entry, _log_determinant, _size = arguments
    normals = pm.Normal.dist(shape=diagonal.shape)
    return pt.specify_shape(NumpyFunctionOp(_correlate, 1)(normals, diagonal, row, column, entry), diagonal.type.shape)


def _logp(u: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
    diagonal, row, column, entry, log_determinant = parameters
    quadratic_form = (diagonal * u**2).sum() + 2 * (entry * u[row] * u[column]).sum()
    return (log_determinant - quadratic_form - diagonal.shape[0] * math.log(2 * math.pi)) / 2


def _support_point(variable: TensorVariable, *_arguments: TensorVariable) -> TensorVariable:
    return pt.zeros_like(variable)


@dataclass(frozen=True, eq=False)
class CorrelatedEffectsVariable(FreeVariable):
    """The standardised effects of one effect column, at all its levels."""

    precision: LevelPrecision

    def data_dependent_values(self) -> dict[str, Array]:
        above = sparse.triu(self.precision.matrix, 1)
        arguments = {
            "diagonal": self.precision.matrix.diagonal(),
            "row": above.row.astype(np.int64),
            "column": above.col.astype(np.int64),
            "entry": above.data,
            "log_determinant": np.array(self.precision.log_determinant),
        }
        return {self._argument_name(name): value for name, value in arguments.items()}

    def distribution(self, parents: HyperparameterValues) -> TensorVariable:
        named = self.data_dependent_values()
        return pm.CustomDist.dist(
            *(pt.constant(value, name, dtype=value.dtype) for name, value in named.items()),
            dist=_random_graph,
            logp=_logp,
            support_point=_support_point,
            signature="(n),(m),(m),(m),()->(n)",
            class_name="GaussianMarkovRandomField",
        )

    def draw(self, normals: Array, parents: HyperparameterValues, rng: np.random.Generator) -> Array:
        (drawn,) = self.precision.correlate(normals[None])
        return drawn

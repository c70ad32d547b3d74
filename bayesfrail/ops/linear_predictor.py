"""A rewrite that moves the linear part of a custom model's predictor into the likelihood's kernel.

``SharedFrailty`` passes its whole predictor as the likelihood's offset, so a graph computes that and its gradient for
every row. The kernel is several times quicker with covariates and coefficients, as a formula gives them. So the offset
is split into ``X @ beta``, ``x * effects[index]`` and whatever is left, which remains the offset.

*Data* are the constants, and the inputs marked by ``data_placeholder``.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, graph_inputs, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.rewriting.basic import register_stabilize

from bayesfrail.kernels.loglik.bound import LikelihoodOutputs
from bayesfrail.kernels.loglik.data import flatten
from bayesfrail.ops.base import as_float64_tensor, assert_axis_length
from bayesfrail.ops.likelihood import ClusterLikelihoodOp, MultiEventLikelihoodOp, split_inputs

_ONES = np.ones((1, 1))
_DENSE_OP_MODULES = ("pytensor.tensor", "pytensor.scalar", "pytensor.compile")


def data_placeholder(tensor_type: TensorType) -> TensorVariable:
    """Return an input that stands for data: no gradient in it will be taken, and it is the same at every call."""
    placeholder = tensor_type()
    placeholder.tag.is_data = True
    return placeholder


def _is_data(*tensors: Variable) -> bool:
    return all(isinstance(leaf, Constant) or hasattr(leaf.tag, "is_data") for leaf in graph_inputs(tensors))


def _op_name(tensor: TensorVariable) -> str:
    """Return the class name of the op that computes a tensor, looking inside an ``Elemwise`` or a ``Blockwise``.

    It is empty unless the op is one of PyTensor's for dense arrays, since a sparse or a user's op may share a name.
    """
    op = getattr(tensor.owner, "op", None)
    inner = {"Elemwise": "scalar_op", "Blockwise": "core_op"}.get(type(op).__name__)
    op_class = type(getattr(op, inner) if inner else op)
    return op_class.__name__ if op_class.__module__.startswith(_DENSE_OP_MODULES) else ""


def _product(factors: Sequence[TensorVariable]) -> TensorVariable:
    return reduce(pt.mul, factors, np.ones(1))


class _LinearTerm(NamedTuple):
    """``coefficients @ covariates``, or with ``indices``, ``coefficients[indices] * covariates[0]``.

    ``covariates`` is ``(n_columns, n_rows)``, or ``(n_columns, 1)`` for every row. It and ``indices`` are data.
    """

    coefficients: TensorVariable
    covariates: TensorVariable
    indices: TensorVariable | None = None


def _matrix_product(vector: TensorVariable) -> _LinearTerm | None:
    """Return the term if a vector is a matrix of data times coefficients, from either side."""
    product = vector.owner.inputs[0] if _op_name(vector) == "DimShuffle" else vector
    if _op_name(product) != "Dot" or product.ndim > 2:
        return None
    left, right = product.owner.inputs
    for covariates, coefficients in ((left.T, right), (right, left.T)):
        is_vector = coefficients.ndim == 1 or coefficients.type.shape[1:] == (1,)
        if is_vector and covariates.ndim == 2 and _is_data(covariates):
            return _LinearTerm(coefficients.ravel(), covariates)
    return None


def _sum_of_products(vector: TensorVariable) -> _LinearTerm | None:
    """Return the term if a vector is like ``(X * beta).sum(axis=1)``."""
    (product,) = vector.owner.inputs
    if product.ndim != 2 or _op_name(product) != "Mul":
        return None
    (axis,) = vector.owner.op.axis
    factors = [factor.T if axis else factor for factor in product.owner.inputs]
    data = [factor for factor in factors if _is_data(factor)]
    others = [factor for factor in factors if not _is_data(factor)]
    if not data or any(factor.type.shape[1] != 1 for factor in others):
        return None
    coefficients, covariates = _product(others).ravel(), _product(data)
    return (
        None if 1 in (coefficients.type.shape[0], covariates.type.shape[0]) else _LinearTerm(coefficients, covariates)
    )


def _indexed_effects(vector: TensorVariable) -> _LinearTerm | None:
    """Return the term if a vector is an array of known shape, indexed by data."""
    effects, *indices = vector.owner.inputs
    if None in effects.type.shape or not _is_data(*indices):
        return None
    positions = np.arange(np.prod(effects.type.shape), dtype=np.int64).reshape(effects.type.shape)
    return _LinearTerm(effects.ravel(), pt.constant(_ONES), vector.owner.op(pt.constant(positions), *indices))


_MATCHERS = {
    "Dot": _matrix_product,
    "DimShuffle": _matrix_product,
    "Sum": _sum_of_products,
    "AdvancedSubtensor": _indexed_effects,
    "AdvancedSubtensor1": _indexed_effects,
}


class _SplitPredictor:
    """A predictor as the sum of ``linear_terms`` and of the vectors in ``rest``. ``checks`` are what it asserts."""

    def __init__(self, predictor: TensorVariable) -> None:
        self.linear_terms: list[_LinearTerm] = []
        self.rest: list[TensorVariable] = []
        self.checks: list[Apply] = []
        self._add(predictor, [])

    def _add(self, vector: TensorVariable, factors: list[TensorVariable]) -> None:
        """Add a vector times some ``factors``, each of which is data or has one value for all the rows."""
        name = _op_name(vector)
        inputs = vector.owner.inputs if vector.owner else []
        by_row = [x for x in inputs if name in ("Mul", "TrueDiv") and x.type.shape != (1,) and not _is_data(x)]
        if _is_data(vector) or vector.type.shape == (1,):
            self._add_term(_LinearTerm(pt.ones(1, "float64"), pt.constant(_ONES)), [*factors, vector])
        elif vector.dtype != "float64":  # a sum of Booleans, say, is not arithmetic
            self.rest.append(_product([*factors, vector]))
        elif name in ("ViewOp", "Identity", "SpecifyShape"):
            self._add(inputs[0], factors)
        elif isinstance(getattr(vector.owner, "op", None), CheckAndRaise):
            self.checks.append(vector.owner)
            self._add(inputs[0], factors)
        elif name == "Alloc":
            self._add(pt.atleast_1d(inputs[0]), factors)
        elif name in ("Add", "Sub", "Neg"):
            for x in inputs[:-1]:
                self._add(x, factors)
            self._add(inputs[-1], factors if name == "Add" else [*factors, pt.constant(-np.ones(1))])
        elif name == "Mul" and len(by_row) <= 1:
            (main, *_) = by_row or inputs
            others = list(inputs)
            others.remove(main)
            self._add(main, [*factors, *others])
        elif name == "TrueDiv" and inputs[1] not in by_row:
            self._add(inputs[0], [*factors, 1 / as_float64_tensor(inputs[1])])
        elif name in _MATCHERS and (term := _MATCHERS[name](vector)):
            self._add_term(term, factors)
        else:
            self.rest.append(_product([*factors, vector]))

    def _add_term(self, term: _LinearTerm, factors: list[TensorVariable]) -> None:
        coefficients = _product([term.coefficients, *(x for x in factors if not _is_data(x))])
        covariates = _product([term.covariates, *filter(_is_data, factors)])
        if term.indices is None and _is_data(coefficients):
            self.rest.append((coefficients[:, None] * covariates).sum(axis=0))
        else:
            self.linear_terms.append(_LinearTerm(coefficients, covariates, term.indices))


@register_stabilize
@node_rewriter([ClusterLikelihoodOp])
def _move_linear_terms(fgraph: FunctionGraph, node: Apply) -> dict[TensorVariable, TensorVariable] | None:
    """Move the offset's linear terms to the kernel, if the rows are data and the gradient has not been taken."""
    parameters, data = split_inputs(node.inputs)
    outputs = LikelihoodOutputs(*node.outputs)
    is_offset_only = pt.as_tensor(parameters.beta).type.shape == (0,) and not isinstance(
        node.op, MultiEventLikelihoodOp
    )
    has_gradient = fgraph.clients[outputs.grad_offset] or fgraph.clients[outputs.grad_beta]
    if not is_offset_only or has_gradient or not _is_data(*flatten(data)):
        return None
    predictor = _SplitPredictor(parameters.offset)
    if not predictor.linear_terms:
        return None
    n_rows = data.columns.cluster.shape[0]

    def broadcast_to_rows(values: TensorVariable) -> TensorVariable:
        """Return values with a last axis of ``n_rows``, which is asserted, since the kernel does not check it."""
        if values.type.shape[-1] == 1:
            return values * pt.ones(n_rows, values.dtype)
        return assert_axis_length(values, values.ndim - 1, n_rows)

    dense = [term for term in predictor.linear_terms if term.indices is None]
    indexed = [term for term in predictor.linear_terms if term.indices is not None]
    columns = data.columns
    if dense:
        columns = columns._replace(covariates=pt.concatenate([broadcast_to_rows(term.covariates) for term in dense]))
    if indexed:
        block_starts = np.cumsum([0, *(term.coefficients.type.shape[0] for term in indexed)])
        columns = columns._replace(
            group_covariates=pt.concatenate([broadcast_to_rows(term.covariates) for term in indexed]),
            effect_index=pt.stack(
                [broadcast_to_rows(term.indices) + first for term, first in zip(indexed, block_starts)]
            ),
        )
    beta = pt.concatenate(
        [
            *(assert_axis_length(term.coefficients, 0, term.covariates.shape[0]) for term in dense),
            *(term.coefficients for term in indexed),
        ]
    )
    for check in predictor.checks:
        beta = check.op(beta, *check.inputs[1:])
    offset = sum(map(broadcast_to_rows, predictor.rest), pt.zeros(n_rows, "float64"))
    moved = node.op.apply_named(parameters._replace(beta=beta, offset=offset), data._replace(columns=columns))
    return {old: new for old, new in zip(outputs, moved) if fgraph.clients[old]}

"""A likelihood with its data fixed: the one entry point through which Python evaluates it.

``ClusterLikelihoodOp.bind`` makes one for the op itself, for the sampler and for maximum likelihood. The *kernels* are
compiled functions. They sum the clusters in fixed sets called *partitions*, which are divided among threads.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array
from bayesfrail.kernels.loglik.data import LikelihoodData
from bayesfrail.kernels.loglik.single_event import KernelParameters, LoglikResults, count_partitions
from bayesfrail.kernels.loglik.spec import KernelSpec, allocate_results


class LikelihoodOutputs(NamedTuple):
    """A likelihood's value and gradient: as arrays, or in a graph as tensors.

    ``terms`` is each cluster's log-likelihood, and ``total``, ``(1,)``, their weighted sum. The rest are that sum's
    gradient in each of the ``KernelParameters``, with ``grad_offset`` in the data's order.
    """

    terms: Array
    total: Array
    grad_beta: Array
    grad_offset: Array
    grad_phi: Array
    grad_theta: Array


def _sum_partitions(per_partition: Array) -> Array:
    return per_partition[0] if len(per_partition) == 1 else per_partition.sum(axis=0)


class BoundLikelihood:
    """The kernels of a likelihood, with the rows of one data set sorted for them."""

    def __init__(self, spec: KernelSpec, data: LikelihoodData) -> None:
        self.accumulator = spec.accumulator
        self.kernels = spec.resolve_kernels()
        self.rows = spec.arrange(data)
        self.n_partitions = count_partitions(len(self.rows.order))

    def accumulate(self, parameters: KernelParameters, results: LoglikResults) -> None:
        """Add each partition's log-likelihood and gradient to ``results``, using any idle threads."""
        task = partial(self.accumulator, self.kernels, self.rows, parameters, results)
        thread_pool.parallel_for(task, self.n_partitions)

    def __call__(self, parameters: KernelParameters, per_row: bool = True) -> LikelihoodOutputs:
        """Evaluate the likelihood.

        The offset must already be permuted by ``rows.order``, whereas its gradient is in the original order. Without
        ``per_row``, that gradient and the clusters' ``terms`` are empty, which saves time.
        """
        results = allocate_results(parameters, self.rows, self.n_partitions, per_row)
        self.accumulate(parameters, results)
        grad_offset = results.grad_offset
        if grad_offset.size:
            grad_offset = np.empty(grad_offset.size)
            grad_offset[self.rows.order] = results.grad_offset
        return LikelihoodOutputs(
            terms=results.cluster_loglik,
            total=results.total if self.n_partitions == 1 else results.total.sum(keepdims=True),
            grad_beta=_sum_partitions(results.grad_beta),
            grad_offset=grad_offset,
            grad_phi=_sum_partitions(results.grad_phi),
            grad_theta=_sum_partitions(results.grad_theta),
        )

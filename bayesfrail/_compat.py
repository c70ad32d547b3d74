"""Every difference between PyMC 6 / PyTensor 3 / ArviZ 1 and PyMC 5.28 / PyTensor 2.38 / ArviZ 0.23."""

import warnings
from collections.abc import Mapping
from typing import Any

from bayesfrail._types import Array


def adapt_op(cls: Any) -> Any:
    """Give an op the derivative and shape hooks of the installed PyTensor, from its ``reverse`` and ``shapes``."""
    from pytensor.graph.op import Op

    if hasattr(Op, "pullback"):
        cls.pullback = cls.reverse
        cls.infer_shape = lambda self, node, shapes: self.shapes(node, shapes)
    else:
        cls.L_op = cls.reverse
        cls.infer_shape = lambda self, fgraph, node, shapes: self.shapes(node, shapes)
    return cls


def draw_seed(rng: Any) -> tuple[Any, Any]:
    """The next state of a symbolic generator, and a symbolic integer drawn from it."""
    import pytensor
    import pytensor.tensor as pt

    if pytensor.__version__.startswith("2."):
        return tuple(pt.random.integers(0, 2**62, rng=rng).owner.outputs)
    return pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)


def rewrite_for_numba(inputs: list[Any], outputs: list[Any]) -> Any:
    """The graph as PyMC would compile it. PyTensor 2 warns on the way of a missing BLAS, which it will not use."""
    from pymc.pytensorf import compile as compile_graph

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return compile_graph(inputs, outputs, mode="NUMBA", on_unused_input="ignore").maker.fgraph


def nutpie_extras() -> dict[str, Any]:
    """The fields of a compiled model that only the nutpie for PyMC 6 has."""
    from nutpie.compile_pymc import CompiledPyMCModel

    return {"shared_var_keys": {}} if "shared_var_keys" in CompiledPyMCModel.__dataclass_fields__ else {}


def _has_trees() -> bool:
    import arviz as az

    return not az.__version__.startswith("0.")


def inference_data(groups: Mapping[str, Any]) -> Any:
    """What ArviZ takes, from named xarray Datasets."""
    import arviz as az
    import xarray as xr

    return xr.DataTree.from_dict(dict(groups)) if _has_trees() else az.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, Any]:
    """The named xarray Datasets in what ArviZ or a sampler returned."""
    if _has_trees():
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def mixing(draws: Array) -> tuple[float, float, float]:
    """Rank-normalised R-hat, bulk ESS and tail ESS of an array of chains by draws."""
    if _has_trees():
        from arviz_stats.base import array_stats as stats

        tail = stats.ess(draws, method="tail", prob=(0.05, 0.95))
    else:
        import arviz as stats

        tail = stats.ess(draws, method="tail")
    r_hat = stats.rhat(draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1))
    return float(r_hat), float(stats.ess(draws, method="bulk")), float(tail)


def loo(idata: Any, efficiency: float) -> Any:
    """Pointwise PSIS-LOO, with ``elpd``, ``p`` and ``elpd_i`` under ArviZ 1's names."""
    import arviz as az

    result = az.loo(idata, pointwise=True, reff=efficiency)
    if not _has_trees():
        for new, old in {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}.items():
            object.__setattr__(result, new, result[old])
    return result


def count_in_loo(result: Any, within: Array, counts: Array) -> None:
    """Make the totals in what ``loo`` returned those of data in which each unit occurs ``counts`` times.

    ``within`` is each unit's log predictive density when it is not left out.
    """
    import numpy as np

    left_out = np.asarray(result.elpd_i)
    size = counts.sum()
    squares = counts @ (left_out - counts @ left_out / size) ** 2
    totals = {"elpd": counts @ left_out, "se": np.sqrt(squares), "p": counts @ (within - left_out)}
    if _has_trees():
        totals["se"] *= np.sqrt(size / max(size - 1, 1))
    else:
        for new, old in {"elpd": "elpd_loo", "se": "se", "p": "p_loo"}.items():
            result[old] = totals[new]
    for name, value in totals.items():
        object.__setattr__(result, name, float(value))

"""Every difference between PyMC 6 / PyTensor 3 / ArviZ 1 and PyMC 5.28 / PyTensor 2.38 / ArviZ 0.23."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from bayesfrail._types import Array

if TYPE_CHECKING:
    import xarray as xr
    from arviz import ELPDData, InferenceData
    from pymc import Model
    from pytensor.graph import Apply, FunctionGraph, Op, Variable

    ArviZData: TypeAlias = xr.DataTree | InferenceData

OpClass = TypeVar("OpClass", bound="type[Op]")

_OLD_LOO_NAMES = {"elpd": "elpd_loo", "se": "se", "p": "p_loo", "elpd_i": "loo_i"}


def add_pytensor_hooks(cls: OpClass) -> OpClass:
    """Give an op the derivative and shape hooks of the installed PyTensor, from its ``reverse`` and ``shapes``."""
    from pytensor.graph import Op

    if hasattr(Op, "pullback"):
        cls.pullback = cls.reverse
        cls.infer_shape = lambda self, node, shapes: self.shapes(node, shapes)
    else:
        cls.L_op = cls.reverse
        cls.infer_shape = lambda self, fgraph, node, shapes: self.shapes(node, shapes)
    return cls


def draw_seed(rng: Variable) -> tuple[Variable, Variable]:
    """Return the next state of a symbolic generator, and a symbolic integer drawn from it."""
    import pytensor
    import pytensor.tensor as pt

    if pytensor.__version__.startswith("2."):
        next_rng, seed = pt.random.integers(0, 2**62, rng=rng).owner.outputs
        return next_rng, seed
    return pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)


def integer_array_indices(node: Apply) -> dict[int, Variable]:
    """Return the integer arrays by which a node indexes its first input, by axis; nothing for any other node."""
    from pytensor.tensor import subtensor
    from pytensor.tensor.type_other import NoneTypeT

    if not isinstance(node.op, (subtensor.AdvancedSubtensor, getattr(subtensor, "AdvancedSubtensor1", ()))):
        return {}
    indices = subtensor.indices_from_subtensor(node.inputs[1:], getattr(node.op, "idx_list", None))
    by_axis = [index for index in indices if not isinstance(getattr(index, "type", None), NoneTypeT)]
    return {axis: index for axis, index in enumerate(by_axis) if "int" in getattr(index, "dtype", "")}


def inline_inner_graph(node: Apply) -> list[Variable]:
    """Return the outputs of an ``OpFromGraph``'s node as the ops inside it, applied to the node's inputs."""
    import pytensor

    if pytensor.__version__.startswith("2."):
        from pytensor.tensor.rewriting.ofg import inline_ofg_node
    else:
        from pytensor.compile.rewriting import inline_ofg_node
    return inline_ofg_node(node)


def rewrite_for_numba(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> FunctionGraph:
    """Return the graph as PyMC would compile it, silencing PyTensor 2's warning of a BLAS that it will not use."""
    from pymc.pytensorf import compile as compile_graph

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return compile_graph(list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore").maker.fgraph


@contextmanager
def without_contiguity_warning() -> Iterator[None]:
    """Silence numba's advice on the matrix products that PyTensor 2 generates, which a user cannot act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous arrays")
        yield


def is_pymc_5() -> bool:
    """Return whether the installed PyMC is the older of the two that are supported."""
    import pymc

    return pymc.__version__.startswith("5.")


def with_cores_for_nutpie(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options for ``pm.sample`` whose ``cores`` reach nutpie. PyMC 5 does not pass them on itself."""
    if not is_pymc_5() or options.get("nuts_sampler") != "nutpie":
        return dict(options)
    return {**options, "nuts_sampler_kwargs": {"cores": options["cores"], **(options.get("nuts_sampler_kwargs") or {})}}


def with_default_sampler(model: Model, options: Mapping[str, object]) -> dict[str, object]:
    """Return options for ``pm.sample`` that choose nutpie wherever it can be used, as PyMC 6 does by itself."""
    only_in_pymc = {"step", "initvals", "init", "callback", "trace", "discard_tuned_samples"}
    suits_nutpie = not model.discrete_value_vars and only_in_pymc.isdisjoint(options)
    if is_pymc_5() and suits_nutpie:
        return {"nuts_sampler": "nutpie", **options}
    return dict(options)


def is_arviz_1() -> bool:
    """Return whether the installed ArviZ is the newer of the two that are supported."""
    import arviz as az

    return not az.__version__.startswith("0.")


def make_inference_data(groups: Mapping[str, xr.Dataset]) -> ArviZData:
    """Return a ``DataTree``, or ArviZ 0's ``InferenceData``, of named Datasets. The one named ``"/"`` is the root."""
    import arviz as az
    import xarray as xr

    named = dict(groups)
    if is_arviz_1():
        return xr.DataTree.from_dict(named)
    root = named.pop("/", xr.Dataset())
    return az.InferenceData(attrs=root.attrs, **named)


def get_root_dataset(idata: ArviZData) -> xr.Dataset:
    """Return the attributes and variables of ``idata`` that are in none of its groups."""
    import xarray as xr

    return idata.to_dataset() if is_arviz_1() else xr.Dataset(attrs=idata.attrs)


def get_idata_groups(idata: ArviZData) -> dict[str, xr.Dataset]:
    """Return the groups of ``idata`` as Datasets, by name."""
    if is_arviz_1():
        return {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
    return {name: idata[name] for name in idata.groups()}


def set_idata_groups(idata: ArviZData, groups: Mapping[str, xr.Dataset]) -> None:
    """Add or replace groups of ``idata``, in place."""
    if is_arviz_1():
        for name, group in groups.items():
            idata[name] = group
    else:
        idata.extend(make_inference_data(groups), join="right")


class MixingDiagnostics(NamedTuple):
    """Rank-normalised R-hat, and the effective sample sizes."""

    r_hat: float
    ess_bulk: float
    ess_tail: float


def mixing_diagnostics(draws: Array) -> MixingDiagnostics:
    """Return the diagnostics of ``(n_chains, n_draws)`` draws. A single chain's R-hat compares its halves."""
    if is_arviz_1():
        from arviz_stats.base import array_stats as stats

        tail = stats.ess(draws, method="tail", prob=(0.05, 0.95))
    else:
        import arviz as stats

        tail = stats.ess(draws, method="tail")
    chains = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    return MixingDiagnostics(float(stats.rhat(chains)), float(stats.ess(draws, method="bulk")), float(tail))


def loo(idata: ArviZData, efficiency: float) -> ELPDData:
    """Return pointwise PSIS-LOO, with ArviZ 1's names ``elpd``, ``p`` and ``elpd_i``. ``efficiency`` is ``reff``."""
    import arviz as az

    result = az.loo(idata, pointwise=True, reff=efficiency)
    if not is_arviz_1():
        for new, old in _OLD_LOO_NAMES.items():
            object.__setattr__(result, new, result[old])
    return result


def loo_from_psis_weights(
    elpd_i: Array, lpd_i: Array, pareto_k: Array, log_weights: Array, idata: ArviZData, efficiency: float
) -> ELPDData:
    """Return what ArviZ 1's ``loo`` would, from importance weights that are already smoothed.

    ``elpd_i`` and ``lpd_i`` are each unit's log predictive density when it is left out and when it is not. They and
    ``pareto_k`` are ``(n_units,)``, and ``log_weights`` is ``(n_units, n_samples)``. ArviZ's result for the first two
    units serves as a template.
    """
    (log_likelihood,) = idata["log_likelihood"].data_vars.values()
    *sample_dims, unit_dim = log_likelihood.dims
    template = loo(idata.isel({unit_dim: slice(2)}, missing_dims="ignore"), efficiency)
    per_unit = log_likelihood.isel(dict.fromkeys(sample_dims, 0), drop=True)
    weights = log_likelihood.transpose(unit_dim, *sample_dims)
    weights = weights.copy(data=log_weights.reshape(weights.shape))
    n_units = len(elpd_i)
    return dataclasses.replace(
        template,
        elpd=float(elpd_i.sum()),
        se=float(np.sqrt(n_units * elpd_i.var(ddof=1))),
        p=float((lpd_i - elpd_i).sum()),
        n_data_points=n_units,
        warning=bool((pareto_k > template.good_k).any()),
        elpd_i=per_unit.copy(data=elpd_i).rename(template.elpd_i.name),
        pareto_k=per_unit.copy(data=pareto_k).rename(template.pareto_k.name),
        log_weights=weights.transpose(*template.log_weights.dims).rename(template.log_weights.name),
    )


def kfold_result(elpd_i: xr.DataArray, n_folds: int, n_samples: int, warning: bool) -> ELPDData:
    """Return ArviZ's result of k-fold cross-validation, with totals for ``weight_loo_totals`` to fill in.

    ArviZ 0 prints and compares only LOO and WAIC, so there it has LOO's form, without any Pareto k.
    """
    fields = {"n_samples": n_samples, "n_data_points": elpd_i.size, "warning": warning, "scale": "log"}
    totals = {"elpd": np.nan, "se": np.nan, "p": np.nan}
    if is_arviz_1():
        from arviz_stats import utils

        result_type = getattr(utils, "ELPDDataLOOKFold", None) or partial(utils.ELPDData, kind="loo_kfold")
        return result_type(**totals, **fields, good_k=None, elpd_i=elpd_i, n_folds=n_folds)

    import arviz as az

    entries = {_OLD_LOO_NAMES[name]: value for name, value in totals.items()} | fields
    result = az.ELPDData([*entries.values(), elpd_i, n_folds], [*entries, "loo_i", "n_folds"])
    object.__setattr__(result, "elpd_i", elpd_i)
    return result


def replace_loo_terms(result: ELPDData, positions: Array, elpd_i: Array, warning: bool) -> None:
    """Put values from refits in a ``loo`` result, in place, and leave its totals to ``weight_loo_totals``.

    As after ArviZ's ``reloo``, those units have a Pareto k of 0 and no importance weights.
    """
    (dim,) = result.elpd_i.dims
    result.elpd_i[positions] = elpd_i
    result.pareto_k[positions] = 0.0
    result["warning"] = warning
    if is_arviz_1():
        result.log_weights[{dim: positions}] = np.nan


def weight_loo_totals(result: ELPDData, lpd_i: Array, counts: Array) -> None:
    """Change the totals of a ``loo`` result, in place, to those of data in which each unit occurs ``counts`` times.

    ``lpd_i`` is each unit's log predictive density when it is not left out. It and ``counts`` are ``(n_units,)``.
    """
    elpd_i = np.asarray(result.elpd_i)
    n_units = counts.sum()
    squares = counts @ (elpd_i - counts @ elpd_i / n_units) ** 2
    totals = {"elpd": counts @ elpd_i, "se": np.sqrt(squares), "p": counts @ (lpd_i - elpd_i)}
    if is_arviz_1():
        totals["se"] *= np.sqrt(n_units / max(n_units - 1, 1))
    else:
        for name, value in totals.items():
            result[_OLD_LOO_NAMES[name]] = value
    for name, value in totals.items():
        object.__setattr__(result, name, float(value))


def repeat_loo_pointwise(result: ELPDData, counts: Array, max_weights: int) -> None:
    """Repeat each unit's pointwise values in a ``loo`` result ``counts`` times, in place, under the unit's label.

    ArviZ 1's importance weights are dropped if there would be more than ``max_weights`` of them.
    """
    (dim,) = result.elpd_i.dims
    copies = {dim: np.repeat(np.arange(len(counts)), counts)}
    pointwise = {name: getattr(result, name, None) for name in ("elpd_i", "pareto_k")}
    changes = {name: values.isel(copies) for name, values in pointwise.items() if values is not None}
    changes["n_data_points"] = int(counts.sum())
    if getattr(result, "log_weights", None) is not None:
        keeps_weights = counts.sum() * result.n_samples <= max_weights
        changes["log_weights"] = result.log_weights.isel(copies) if keeps_weights else None
    if not is_arviz_1():
        object.__setattr__(result, "elpd_i", changes["elpd_i"])
        changes["loo_i"] = changes.pop("elpd_i")
    for name, value in changes.items():
        result[name] = value

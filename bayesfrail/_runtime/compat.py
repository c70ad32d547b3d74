"""Every difference between PyMC 6 / PyTensor 3 / ArviZ 1 and PyMC 5.28 / PyTensor 2.38 / ArviZ 0.23."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from bayesfrail._types import Array

if TYPE_CHECKING:
    import xarray as xr
    from arviz import ELPDData, InferenceData
    from pymc import Model
    from pytensor.graph import FunctionGraph, Op, Variable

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
    """The next state of a symbolic generator, and a symbolic integer drawn from it."""
    import pytensor
    import pytensor.tensor as pt

    if pytensor.__version__.startswith("2."):
        next_rng, seed = pt.random.integers(0, 2**62, rng=rng).owner.outputs
        return next_rng, seed
    return pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)


def rewrite_for_numba(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> FunctionGraph:
    """The graph as PyMC would compile it. PyTensor 2 warns on the way of a missing BLAS, which it will not use."""
    from pymc.pytensorf import compile as compile_graph

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return compile_graph(list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore").maker.fgraph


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
    """Options for ``pm.sample``. PyMC 6 chooses nutpie wherever it can, and PyMC 5 must be told to."""
    only_in_pymc = {"step", "initvals", "init", "callback", "trace", "discard_tuned_samples"}
    suits_nutpie = not model.discrete_value_vars and only_in_pymc.isdisjoint(options)
    if is_pymc_5() and suits_nutpie:
        return {"nuts_sampler": "nutpie", **options}
    return dict(options)


def is_arviz_1() -> bool:
    """Whether this is ArviZ 1."""
    import arviz as az

    return not az.__version__.startswith("0.")


def make_inference_data(groups: Mapping[str, xr.Dataset]) -> ArviZData:
    """What ArviZ takes, from named Datasets. The one named ``"/"`` is the root."""
    import arviz as az
    import xarray as xr

    named = dict(groups)
    if is_arviz_1():
        return xr.DataTree.from_dict(named)
    root = named.pop("/", xr.Dataset())
    return az.InferenceData(attrs=root.attrs, **named)


def get_root_dataset(idata: ArviZData) -> xr.Dataset:
    """The attributes and variables of ``idata`` that are in none of its groups."""
    import xarray as xr

    return idata.to_dataset() if is_arviz_1() else xr.Dataset(attrs=idata.attrs)


def get_idata_groups(idata: ArviZData) -> dict[str, xr.Dataset]:
    """The named Datasets in what ArviZ or a sampler returned."""
    if is_arviz_1():
        return {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
    return {name: idata[name] for name in idata.groups()}


def set_idata_groups(idata: ArviZData, groups: Mapping[str, xr.Dataset]) -> None:
    """Add or replace some, in place."""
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
    """Of an array of chains by draws. A single chain's R-hat compares its halves."""
    if is_arviz_1():
        from arviz_stats.base import array_stats as stats

        tail = stats.ess(draws, method="tail", prob=(0.05, 0.95))
    else:
        import arviz as stats

        tail = stats.ess(draws, method="tail")
    chains = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
    return MixingDiagnostics(float(stats.rhat(chains)), float(stats.ess(draws, method="bulk")), float(tail))


def loo(idata: ArviZData, efficiency: float) -> ELPDData:
    """Pointwise PSIS-LOO, with ``elpd``, ``p`` and ``elpd_i`` under ArviZ 1's names."""
    import arviz as az

    result = az.loo(idata, pointwise=True, reff=efficiency)
    if not is_arviz_1():
        for new, old in _OLD_LOO_NAMES.items():
            object.__setattr__(result, new, result[old])
    return result


def loo_from_psis_weights(
    left_out: Array, within: Array, pareto_k: Array, log_weights: Array, idata: ArviZData, efficiency: float
) -> ELPDData:
    """What ArviZ 1's ``loo`` gives, from the smoothed weights. It has ArviZ's own for a few clusters as its pattern."""
    (terms,) = idata["log_likelihood"].data_vars.values()
    *leading, units = terms.dims
    pattern = loo(idata.isel({units: slice(2)}, missing_dims="ignore"), efficiency)
    by_unit = terms.isel(dict.fromkeys(leading, 0), drop=True)
    weights = terms.transpose(units, *leading)
    weights = weights.copy(data=log_weights.reshape(weights.shape))
    size = len(left_out)
    return dataclasses.replace(
        pattern,
        elpd=float(left_out.sum()),
        se=float(np.sqrt(size * left_out.var(ddof=1))),
        p=float((within - left_out).sum()),
        n_data_points=size,
        warning=bool((pareto_k > pattern.good_k).any()),
        elpd_i=by_unit.copy(data=left_out).rename(pattern.elpd_i.name),
        pareto_k=by_unit.copy(data=pareto_k).rename(pattern.pareto_k.name),
        log_weights=weights.transpose(*pattern.log_weights.dims).rename(pattern.log_weights.name),
    )


def weight_loo_totals(result: ELPDData, within: Array, counts: Array) -> None:
    """Make the totals in what ``loo`` returned those of data in which each unit occurs ``counts`` times.

    ``within`` is each unit's log predictive density when it is not left out.
    """
    left_out = np.asarray(result.elpd_i)
    size = counts.sum()
    squares = counts @ (left_out - counts @ left_out / size) ** 2
    totals = {"elpd": counts @ left_out, "se": np.sqrt(squares), "p": counts @ (within - left_out)}
    if is_arviz_1():
        totals["se"] *= np.sqrt(size / max(size - 1, 1))
    else:
        for name, value in totals.items():
            result[_OLD_LOO_NAMES[name]] = value
    for name, value in totals.items():
        object.__setattr__(result, name, float(value))


def repeat_loo_pointwise(result: ELPDData, counts: Array, most_weights: int) -> None:
    """Repeat each unit's pointwise values in what ``loo`` returned ``counts`` times, under the unit's own label.

    ArviZ 1's importance weights are dropped if there would be more than ``most_weights`` of them.
    """
    (dim,) = result.elpd_i.dims
    copies = {dim: np.repeat(np.arange(len(counts)), counts)}
    changes = {name: getattr(result, name).isel(copies) for name in ("elpd_i", "pareto_k")}
    changes["n_data_points"] = int(counts.sum())
    if is_arviz_1():
        fits = counts.sum() * result.n_samples <= most_weights
        changes["log_weights"] = result.log_weights.isel(copies) if fits else None
    else:
        object.__setattr__(result, "elpd_i", changes["elpd_i"])
        changes["loo_i"] = changes.pop("elpd_i")
    for name, value in changes.items():
        result[name] = value

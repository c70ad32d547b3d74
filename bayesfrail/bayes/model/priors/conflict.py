"""Warning when a posterior lies far in the tail of a default prior, which is then not weak for those data."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Constant, graph_inputs
from scipy import special

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors import description, user_priors
from bayesfrail.bayes.model.priors.group_variables import LKJVariable
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.model.priors.variables import UserPriorVariable
from bayesfrail.errors import warn
from bayesfrail.model.layout import DefaultPrior, Role, element_labels

_TAIL_PROBABILITY = 0.0025  # the prior probability beyond a posterior median that is far in the tail
_STUDENT_SCALES = 10  # Student's t gives way to the data, so it takes this many of its scales to be far out
_MAX_NAMED = 3


class PosteriorMedians(NamedTuple):
    """The posterior medians of some parameters that share a default prior, with a value of its arguments for each."""

    labels: list[str]
    medians: Array
    prior: DefaultPrior


def _is_in_tail(prior: DefaultPrior, values: Array) -> Array:
    """Return which values lie in a tail of a prior. A boundary at which the density stays high is not a tail."""
    arguments = prior.arguments
    if prior.family == "Exponential":
        return np.exp(-values / arguments["scale"]) < _TAIL_PROBABILITY
    if prior.family == "Beta":
        below = special.betainc(arguments["alpha"], arguments["beta"], values)
        return (np.minimum(below, 1 - below) < _TAIL_PROBABILITY) & (np.asarray(arguments["alpha"]) > 1)
    distance = (
        np.abs((np.log(values) if prior.family == "LogNormal" else values) - arguments["mu"]) / arguments["sigma"]
    )
    return distance > _STUDENT_SCALES if prior.family == "StudentT" else special.ndtr(-distance) < _TAIL_PROBABILITY


def _conflicts(estimate: PosteriorMedians) -> Iterator[tuple[str, str]]:
    """Yield the label of each parameter that is far in its prior's tail, with text that gives its median and prior."""
    labels, medians, prior = estimate
    for index in np.flatnonzero(_is_in_tail(prior, medians)):
        if prior.family == "Beta":  # the prior is on (cor + 1) / 2, for a partial correlation
            yield labels[index], f"{labels[index]} (near {2 * medians[index] - 1:.3g}, under LKJCorr)"
            continue
        arguments = [float(f"{np.broadcast_to(value, len(labels))[index]:.3g}") for value in prior.arguments.values()]
        prior_text = description.format_distribution(prior.family, arguments)
        yield labels[index], f"{labels[index]} (near {medians[index]:.3g}, under {prior_text})"


def warn_of_conflicts(estimates: Iterator[PosteriorMedians]) -> None:
    """Warn once, naming the parameters that lie far in the tails of their default priors."""
    conflicts = dict(conflict for estimate in estimates for conflict in _conflicts(estimate))
    if not conflicts:
        return
    more = f" and {len(conflicts) - _MAX_NAMED} more" if len(conflicts) > _MAX_NAMED else ""
    first, *_ = conflicts
    key = first.partition("[")[0] if first.rpartition("::")[2].startswith("cor[") else first  # LKJ takes them all
    warn(
        f"The posterior lies far in the tail of the default prior for {', '.join([*conflicts.values()][:_MAX_NAMED])}"
        f"{more}. That prior is not weak for these data, and may pull the estimate and its interval. Give a wider "
        f"one, as in priors={{{key!r}: ...}}, or compare with fitfrail."
    )


def medians_from_priors(priors: Priors, draws: Array) -> Iterator[PosteriorMedians]:
    """Yield the medians of the variables that have default priors. ``draws`` is ``(n_draws, priors.layout.size)``."""
    for variable in priors.free_variables:
        is_lkj = isinstance(variable, LKJVariable)
        has_user_prior = isinstance(variable, UserPriorVariable) or getattr(variable, "key", None) is not None
        if has_user_prior or variable.source_block.role is Role.GROUP_EFFECTS:
            continue
        labelled_block = (
            variable.sampled_block.reported_block
            if is_lkj and variable.sampled_block.reported_block
            else variable.source_block
        )
        medians = np.median(draws[:, priors.layout.block_slice(variable.block)], axis=0)
        yield PosteriorMedians(
            [labelled_block.labels[index] for index in variable.indices], medians, variable.default_prior
        )


def medians_from_pymc_model(model: pm.Model, draws: Mapping[str, Array]) -> Iterator[PosteriorMedians]:
    """Yield the medians of the variables that still have the default priors of ``build_model``.

    ``draws`` holds each free variable's, ``(n_draws, ...)``. A default prior is known by the names of its constants.
    Correlations are left out: their graph is the same under the user's prior.
    """
    for variable in model.free_RVs:
        prefix = f"{variable.name}_prior_"
        constants = [leaf for leaf in graph_inputs([variable]) if isinstance(leaf, Constant)]
        arguments = {
            leaf.name.removeprefix(prefix): leaf.data for leaf in constants if str(leaf.name).startswith(prefix)
        }
        if not arguments or variable.name.endswith("_deviate") or "alpha" in arguments:
            continue
        components = user_priors.decompose_prior(variable)
        assert components is not None
        medians = np.median(draws[variable.name], axis=0)
        dims = model.named_vars_to_dims.get(variable.name)
        coords = [model.coords[dim] for dim in dims] if dims else [range(length) for length in medians.shape]
        in_order = {name: arguments[name] for name in ("nu", "mu", "sigma", "scale") if name in arguments}
        yield PosteriorMedians(
            element_labels(variable.name, coords), medians.ravel(), DefaultPrior(components.family, in_order)
        )

"""Sampling a model's posterior, whitened by its curvature at the mode."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor
import xarray as xr

from bayesfrail import _progress
from bayesfrail._types import Array
from bayesfrail.bayes import pymc_model
from bayesfrail.bayes.density import Density, Whitening
from bayesfrail.bayes.native import NativeDensity
from bayesfrail.bayes.nuts import Chains, Nuts, Target
from bayesfrail.bayes.priors import Priors
from bayesfrail.kernels.likelihood import accumulate
from bayesfrail.likelihood.layout import Role
from bayesfrail.likelihood.optimise import Objective, maximise
from bayesfrail.likelihood.parametric import Laws
from bayesfrail.ops.interpreter import BUILDING

_FORMS_KEPT = 16
_KNEE = 4  # about the standard error of a weak frailty's variance, times the root of the number of clusters
_LEAST_CURVATURE = 0.1  # in the variables' own units, so that a flat direction is not stretched without end
# The less the data say, the more skewed the posterior and the smaller the steps that it needs. Each target holds for
# more than so many events or clusters.
_TARGET_ACCEPT = {2000: 0.8, 30: 0.92, -math.inf: 0.985}
_HIERARCHICAL_TARGET = 0.95  # however many the rows, a hyperparameter rests on a few numbers

_forms: OrderedDict[Hashable, Nuts] = OrderedDict()  # the last used is last


def _bent(priors: Priors) -> dict[str, int]:
    """The variables that go through the knee: ``theta``, unless its prior keeps it from an end of its range."""
    weak_end = 1 if priors.model.frailty.null == 0 else -1
    thetas = [variable for variable in priors.variables if variable.source.role is Role.FRAILTY]
    return {variable.name: weak_end for variable in thetas if variable.covers_range and not variable.is_pooled}


def _pooled(priors: Priors) -> list[str]:
    return [variable.name for variable in priors.variables if variable.is_pooled]


def _form(priors: Priors, numbers: Mapping[str, Array]) -> Hashable:
    """Equal for models whose graphs differ only in their named numbers."""
    model = priors.model
    variables = [
        (variable.name, variable.source.name, variable.block.shape, tuple(variable.places), variable.form())
        for variable in (*priors.variables, *priors.held)
    ]
    baseline = model.event.baseline
    return Laws.of(model).form(), baseline.name, numbers["basis"].shape, tuple(variables), tuple(numbers)


def _samplers(priors: Priors, numbers: Mapping[str, Array]) -> Nuts:
    """Those of this form, derived from the ``pm.Model`` of the first model that has it."""
    form = _form(priors, numbers)
    with BUILDING:
        if form not in _forms:
            with pytensor.config.change_flags(floatX="float64"):  # the kernels' type, whatever the user's own
                built = pymc_model.build(priors)
                _forms[form] = Nuts(Density(built, priors.layout, numbers, _bent(priors), _pooled(priors)))
        _forms.move_to_end(form)
        if len(_forms) > _FORMS_KEPT:
            _forms.popitem(last=False)
        return _forms[form]


def _target_accept(priors: Priors) -> float:
    units = priors.model.sharing.informative_units(priors.model.data)
    target = next(target for least, target in _TARGET_ACCEPT.items() if units > least)
    return max(target, _HIERARCHICAL_TARGET) if priors.hyperparameters else target


def _check_whole(z: Array, amount: Chains) -> None:
    """Both samplers swallow Ctrl-C, and return what they have."""
    if z.shape[:2] != (amount.chains, amount.draws) or np.isnan(z).any():
        raise KeyboardInterrupt


class _Posterior(Objective):
    """For the search for the mode."""

    def __init__(self, native: NativeDensity) -> None:
        self._native = native
        self.lower = np.full(native.size, -np.inf)
        self.upper = np.full(native.size, np.inf)

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self._native(x)


@dataclass(frozen=True)
class Run:
    """The free variables' draws, chains by draws by the priors' layout; and the sampler's statistics."""

    draws: Array
    statistics: xr.Dataset
    warmup: "Run | None" = None

    @property
    def pooled(self) -> Array:
        """The draws of each chain in turn."""
        return self.draws.reshape(-1, self.draws.shape[-1])


class Sampler:
    """That of one model of one data set.

    Attributes
    ----------
    nuts : Nuts
        Shared with every model of the same form.
    """

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        accumulate.compile_ahead()
        self._numbers = pymc_model.data_dependent(priors)
        self.nuts = _samplers(priors, self._numbers)

    def arguments(self, whitening: Whitening) -> list[Array]:
        """Those of the density, for this model's data."""
        return self.nuts.density.arguments(self._numbers, whitening)

    def target(self, whitening: Whitening) -> Target:
        """The density of this model's data, under a whitening or any that differs only in its mode and root."""
        return Target(self.nuts, self.arguments(whitening))

    def _rough(self) -> Whitening:
        """From a point near the data, and a sensible unit for each variable."""
        priors = self._priors
        bent = _bent(priors)
        starts = {}
        units = {}
        for variable in priors.variables:
            start, units[variable.name] = variable.start()
            starts[variable.name] = np.zeros_like(start) if variable.name in bent else start
        knee = min(1.0, _KNEE / math.sqrt(priors.model.data.cluster_copies.sum()))
        unknown = np.zeros(priors.layout.size)
        root = np.diag(priors.layout.join(units))
        return Whitening(priors.layout.join(starts), root, np.array(knee), information=unknown, pull=unknown)

    def _whitened(self, target: Target, rough: Whitening) -> Whitening:
        """With the origin at the mode, and the axes scaled by the curvature there.

        The hyperparameters stay as they are, since the density may rise without end as a scale falls to 0.
        """
        movable = ~self._priors.layout.mask(Role.PRIOR)
        best = maximise(_Posterior(target.native(rough)), np.zeros(len(movable)), movable)
        if not math.isfinite(best.value):
            raise ValueError(
                "The posterior density is 0 at the starting values. Check that the priors suit the scale of the data."
            )
        information = np.where(np.outer(movable, movable), best.information, np.eye(len(movable)))
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        root = rough.root @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
        return rough._replace(mode=rough.mode + rough.root @ best.x, root=root)

    def _informed(self, first: Whitening) -> Whitening:
        """A fresh start that knows what the likelihood says of each pooled element, from a ``first`` that did not."""
        layout = self._priors.layout
        pooled = _pooled(self._priors)
        is_pooled = layout.join({block.name: np.full(block.size, block.name in pooled) for block in layout}) > 0
        is_pooled &= ~layout.mask(Role.PRIOR)
        at_location = np.where(is_pooled, 0.0, first.mode)
        in_place = first._replace(mode=np.zeros(layout.size), root=np.eye(layout.size))
        points = np.array([at_location, at_location + is_pooled, first.mode])
        location, one_scale_up, mean = self.nuts.density.unconstrained(points, in_place)

        prior_precision = 1 / np.where(is_pooled, one_scale_up - location, 1.0) ** 2
        precision = prior_precision / np.minimum((first.root**2).sum(axis=1), 1.0)
        return first._replace(
            mode=at_location,
            root=self._rough().root,
            information=is_pooled * (precision - prior_precision),
            pull=is_pooled * (mean * precision - location * prior_precision),
        )

    @cached_property
    def _prepared(self) -> tuple[Target, Whitening]:
        """The density, and the whitening in which it is nearest to a standard normal."""
        start = self._rough()
        if _pooled(self._priors):
            start = self._informed(self._whitened(self.target(start), start))
        target = self.target(start)
        return target, self._whitened(target, start)

    def _run_of(self, z: Array, statistics: xr.Dataset) -> Run:
        _, whitening = self._prepared
        values = self.nuts.density.values(z.reshape(-1, z.shape[-1]), whitening)
        return Run(values.reshape(z.shape), statistics)

    def _options(self, given: Mapping[str, object]) -> dict[str, object]:
        return {"target_accept": _target_accept(self._priors), **given}

    def one_chain(self, amount: Chains, options: Mapping[str, object]) -> tuple[Array, int]:
        """As ``run``, but only the draws by the priors' layout, and the number of divergences."""
        target, whitening = self._prepared
        z, divergences = target.sample_one(whitening, amount, self._options(options))
        _check_whole(z[None], amount)
        return self.nuts.density.values(z, whitening), divergences

    def run(self, amount: Chains, options: Mapping[str, object]) -> Run:
        """Sample by NUTS. ``options`` go to the sampler."""
        with _progress.working("Finding the mode"):
            target, whitening = self._prepared
        groups = target.sample(whitening, amount, self._options(options))
        z = groups["posterior"]["z"].values
        _check_whole(z, amount)
        run = self._run_of(z, groups["sample_stats"])
        if "z" not in groups.get("warmup_posterior", ()):
            return run
        return replace(run, warmup=self._run_of(groups["warmup_posterior"]["z"].values, groups["warmup_sample_stats"]))

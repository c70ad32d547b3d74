"""Running NUTS on the posterior, whitened by its curvature at the mode.

The sampler gets the same priors and the same likelihood graph as ``pymc_model.build``, but as a function of one vector
that is roughly standard normal. All data and default priors enter as arguments, so that one compilation serves
every data set of the same form.
"""

import json
import math
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from bayesfrail._compat import groups_of
from bayesfrail._types import Array, Tensor
from bayesfrail.bayes import user_priors
from bayesfrail.bayes.native import NativeDensity
from bayesfrail.bayes.priors import Priors
from bayesfrail.laws.links import IDENTITY, ROOT
from bayesfrail.likelihood import graph
from bayesfrail.likelihood.optimise import Objective, maximise
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.ops.interpreter import Interpreted

_KEPT = 16  # compiled forms


class Form:
    """The log posterior of every model that has this one's structure."""

    def __init__(self, priors: Priors, values: dict[str, Array]) -> None:
        self.size = len(priors.entries)
        self.inputs = {name: pt.tensor(name, dtype=str(x.dtype), shape=(None,) * x.ndim) for name, x in values.items()}
        self.z, data, model = pt.tensor("z", shape=(self.size,)), self.inputs, priors.model
        self._supports = [None if group.dist is None else user_priors.support(group.dist) for group in priors.groups]
        self.held = priors.given  # so that no other object takes the identity under which one of these is cached

        free = data["mode"] + (data["root"] * self.z).sum(axis=1)
        linked, log_prior = self._constrain(priors, free)
        total = graph.loglik(
            graph.Laws.of(model).operation(), *priors.assemble(linked, data["centre"], data["log_unit"][0], pt), data
        )[1]
        logp = total + log_prior - 0.5 * pt.sum(((free - data["mean"]) * data["precision"]) ** 2)
        self.outputs = [logp, pytensor.grad(logp, self.z)]
        many = pt.dmatrix()
        self.constrain = Interpreted([many, data["knee"]], [self._constrain(priors, many)[0]])
        self._lock = threading.Lock()
        self._native: NativeDensity | None = None

    def _constrain(self, priors: Priors, free: Tensor) -> tuple[Tensor, Tensor]:
        """The free variables on their link scales, and the log density of those with a PyMC prior."""
        linked, log_prior, law = free, pt.as_tensor(np.float64(0)), priors.model.frailty
        for group, support in zip(priors.groups, self._supports):
            if group.dist is None:
                continue
            contiguous = np.ptp(group.places) < len(group.places)
            place = slice(group.places[0], group.places[-1] + 1) if contiguous else group.places
            own = free[..., place]
            value, log_jacobian = own, 0.0
            if group.name == "theta" and support == (0, law.most):
                # On the log scale a theta near no frailty has a long tail and then a cliff. This scale is logarithmic
                # below the knee, which is about its standard error, and linear above.
                strength = self.inputs["knee"] * pt.softplus(own)
                value = pt.exp(-strength) if law.null else pt.expm1(strength)
                log_jacobian = (-strength if law.null else strength) - pt.softplus(-own) + pt.log(self.inputs["knee"])
            elif (mapping := user_priors.transform(group.dist)) is not None:
                value, log_jacobian = (
                    f(own, *group.dist.owner.inputs) for f in (mapping.backward, mapping.log_jac_det)
                )
            if free.ndim == 1:
                log_prior += pt.sum(pm.logp(group.dist, value) + log_jacobian)
            linked = pt.set_subtensor(linked[..., place], priors.entries[group.places[0]].link.link.apply(value, pt))
        return linked, log_prior

    def pymc_model(self, values: dict[str, Array]) -> pm.Model:
        replacements = {self.inputs[name]: pytensor.shared(x, name=name) for name, x in values.items()}
        with pm.Model(model=None) as model:
            replacements[self.z] = pm.Flat("z", shape=self.size)
            pm.Potential("posterior", graph_replace(self.outputs[0], replacements, strict=False))
        return model

    def native(self) -> NativeDensity:
        with self._lock:
            self._native = self._native or NativeDensity(self.z, list(self.inputs.values()), self.outputs)
        return self._native


_forms: OrderedDict[Any, Form] = OrderedDict()
_forms_lock = threading.Lock()


def _form(priors: Priors, values: dict[str, Array]) -> Form:
    model = priors.model
    given = tuple(json.dumps(user_priors.describe(dist) or id(dist)) for dist in priors.given.values())
    layout = tuple((e.variable, list(priors.given).index(e.key) if e.key else None) for e in priors.entries)
    key = (graph.Laws.of(model).operation(), model.baseline_name, model.effects, model.strata, layout, given)
    with _forms_lock:
        _forms[key] = _forms.pop(key) if key in _forms else Form(priors, values)
        if len(_forms) > _KEPT:
            _forms.popitem(last=False)
        return _forms[key]


class _Posterior(Objective):
    def __init__(self, density: NativeDensity, values: dict[str, Array]) -> None:
        self._density, self._buffer = density, density.pack(list(values.values()))
        self.lower, self.upper = np.full(density.size, -np.inf), np.full(density.size, np.inf)

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self._density(x, self._buffer)


@dataclass(frozen=True)
class Run:
    linked: Array  # chains by draws by free variables
    statistics: Any  # an xarray Dataset

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())


class Sampler:
    def __init__(self, priors: Priors) -> None:
        self.priors, model, entries = priors, priors.model, priors.entries
        start, units = self._start()
        self.values = graph.arrays(model) | {
            "centre": np.array(model.scale.centre),
            "mean": np.array([entry.mean for entry in entries]),
            "precision": np.array([(entry.dist is None) / entry.sd for entry in entries]),
            "knee": np.array(min(1.0, 4 / math.sqrt(model.data.cluster_copies.sum()))),
            "mode": start,
            "root": np.diag(units),
        }
        self.form = _form(priors, self.values)

    @cached_property
    def whitened(self) -> dict[str, Array]:
        """The graph's inputs, with the origin moved to the mode and the axes scaled by the curvature there."""
        start, axes = self.values["mode"], self.values["root"]
        best = maximise(_Posterior(self.form.native(), self.values), np.zeros(len(start)))
        if not math.isfinite(best.value):
            raise ValueError(
                "The posterior density is 0 at the starting values. Check that the priors suit the scale of the data."
            )
        curvature, vectors = np.linalg.eigh(np.nan_to_num(best.information, posinf=0, neginf=0))
        return self.values | {
            "mode": start + axes @ best.x,
            "root": axes @ vectors / np.sqrt(np.maximum(curvature, 0.1)),
        }

    def _start(self) -> tuple[Array, Array]:
        """A point near the data, and a sensible unit, for each free variable before its prior's own transform."""
        priors, model = self.priors, self.priors.model
        phi = np.tile(model.baseline.starts(model.scale.spread)[0], (1, model.strata, 1))
        guess = model.linked_baseline(Parameters(np.zeros((1, len(model.terms))), phi, np.zeros(1))).ravel()
        start, units = np.zeros((2, len(priors.entries)))
        for k, entry in enumerate(priors.entries):
            start[k], units[k] = entry.mean, entry.sd / 2.5 if entry.variable == "beta" or entry.link.per_time else 1.0
            if entry.key and user_priors.transform(entry.dist) is not None:
                start[k], units[k] = 0.0, 1.0
            own = entry.key and entry.label in model.labels[len(model.terms) :] and entry.variable != "theta"
            if own and user_priors.support(entry.dist) == ((-np.inf if entry.link.link is IDENTITY else 0), np.inf):
                value = guess[k - len(model.terms)]
                start[k] = 2 * np.log(value) if entry.link.link is ROOT else value
        return start, units

    def _target_accept(self) -> float:
        """The less the data say, the more skewed the posterior and the smaller the steps that it needs."""
        model = self.priors.model
        units = model.data.weights.copies[model.data.outcome.event].sum()
        if model.has_frailty:
            units = min(units, model.data.cluster_copies.sum())
        return 0.8 if units > 2000 else 0.92 if units > 30 else 0.985

    def run(
        self, *, draws: int, tune: int, chains: int, cores: int | None, seed: int, progress: bool, **options: Any
    ) -> Run:
        options.setdefault("target_accept", self._target_accept())
        shared = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        if options.get("nuts_sampler", "nutpie") == "nutpie":
            options.pop("nuts_sampler", None)
            compiled = self.form.native().for_nutpie(NativeDensity.pack(list(self.whitened.values())))
            trace = nutpie.sample(
                compiled, **shared, seed=seed, progress_bar=progress, **{"save_warmup": False} | options
            )
        else:
            model = self.form.pymc_model(self.whitened)
            trace = pm.sample(
                **shared,
                random_seed=seed,
                progressbar=progress,
                model=model,
                compute_convergence_checks=False,
                **options,
            )
        groups = groups_of(trace)
        z = groups["posterior"]["z"].values
        if (
            z.shape[:2] != (chains, draws) or np.isnan(z).any()
        ):  # both samplers swallow Ctrl-C and return what they have
            raise KeyboardInterrupt
        free = self.whitened["mode"] + z.reshape(-1, z.shape[2]) @ self.whitened["root"].T
        return Run(self.form.constrain(free, self.values["knee"])[0].reshape(z.shape), groups["sample_stats"])

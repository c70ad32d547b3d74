"""A model's free variables, their priors, and how they make up the likelihood's parameters.

The free variables form one vector, on their link scales. By default the baseline's level is set by ``location``, a log
time for a subject with average covariates, since its value at covariates 0 may be far from anything in the data.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm

from bayesfrail._types import Array, Tensor
from bayesfrail.bayes import user_priors
from bayesfrail.data.weights import weighted_sd
from bayesfrail.errors import suggest
from bayesfrail.laws.baseline import Parameter
from bayesfrail.laws.links import IDENTITY, LOG
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.ops.interpreter import PYTHON

_REAL = Parameter("real", IDENTITY)


@dataclass(frozen=True)
class Entry:
    """One free number: normal on its link scale, unless it has a ``dist``."""

    variable: str
    label: str
    link: Parameter
    mean: float = 0.0
    sd: float = 1.0
    dist: Tensor = None
    key: str = ""  # of the user's prior


@dataclass(frozen=True)
class Group:
    """Entries that are one PyMC variable."""

    name: str
    places: list[int]
    dims: tuple[str, ...] | None  # None if it is only part of a variable
    dist: Tensor


@cache
def _theta_default(bounded: bool) -> Tensor:
    return pm.Beta.dist(1.0, 1.0) if bounded else pm.Exponential.dist(scale=2.0)


class Priors:
    def __init__(self, model: Model, given: Mapping[str, Any] | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError("priors must be a dict, such as {'theta': pm.Exponential.dist(1)}.")
        self.model, self.given = model, dict(given or {})
        self.flexible = model.scale.knots is not None
        self.smoothed = self.flexible and "rate" not in self.given
        self._known: list[str] = []
        self.entries = [self._override(*options) for options in self._options()]
        used = {entry.key for entry in self.entries}
        for key in self.given:
            if key not in self._known:
                known = list(dict.fromkeys(self._known + ["rate"] * self.flexible))
                raise ValueError(
                    f"There is no parameter {key!r} to put a prior on. "
                    f"Choose from {', '.join(known)}.{suggest(key, known)}"
                )
            if key not in used and key not in {entry.variable for entry in self.entries}:
                raise ValueError(f"The prior on {key!r} conflicts with another on the same quantity. Keep one.")
        for group in self.groups:
            entry = self.entries[group.places[0]]
            if entry.key:
                low, high = (
                    -math.inf if entry.link.link is IDENTITY else 0,
                    model.frailty.most if entry.variable == "theta" else math.inf,
                )
                user_priors.check(entry.key, entry.dist, len(group.places), (low, high))

    @property
    def coords(self) -> dict[str, Any]:
        model = self.model
        coords: dict[str, Any] = {"term": model.terms} if model.terms else {}
        if model.data.formula.strata:
            coords["stratum"] = [str(label) for label in model.data.design.strata]
        if self.flexible:
            coords |= {"basis": np.arange(1, model.baseline.size + 1), "knot": np.arange(1, model.baseline.size)}
        return coords

    def dims(self, variable: str) -> tuple[str, ...]:
        if variable in ("beta", "theta"):
            return ("term",) * (variable == "beta")
        own = {"rate": ("basis",), "step": ("knot",)}.get(variable, ()) if self.flexible else ()
        return own + ("stratum",) * bool(self.model.data.formula.strata)

    def _options(self) -> list[list[Entry]]:
        """For each free number, its default and then any other variable that a prior may be put on instead."""
        model, law, scale = self.model, self.model.baseline, self.model.scale

        def each(variable: str, link: Parameter, mean: float = 0.0, sd: float = 1.0, name: str = "") -> list[Entry]:
            return [Entry(variable, label, link, mean, sd) for label in model.in_strata(name or variable)]

        reach = 2.5 * (scale.spread if model.aft else 1.0)
        spreads = [weighted_sd(x, model.data.weights.row) for x in model.data.rows.X]
        options = [[Entry("beta", label, _REAL, 0.0, reach / sd)] for label, sd in zip(model.labels, spreads)]
        location = each("location", _REAL, scale.log_unit, 3 * max(scale.spread, 1.0))
        if self.smoothed:
            sd = 2 * max(1.0, 0.5 / scale.spread) ** 0.5 / math.sqrt(max(law.size - 1, 1))
            options += [[e] for e in location] + [
                [e] for k in range(1, law.size) for e in each("step", _REAL, 0.0, sd, f"step[{k}]")
            ]
        for p in () if self.smoothed else law.parameters:
            own = each(
                "rate" if self.flexible else p.name,
                p,
                p.prior_mean + p.spread_power * math.log(scale.spread),
                p.prior_sd,
                p.name,
            )
            if p.name == law.coordinates[0] and not self.flexible:
                options += map(list, zip(location, own))
            elif p.per_time:
                own = [
                    replace(e, sd=p.prior_sd / math.exp(scale.log_unit) / math.expm1(min(scale.spread, 5))) for e in own
                ]
                centred = [
                    replace(e, variable=f"{p.name}_centred", label=e.label.replace(p.name, f"{p.name}_centred", 1))
                    for e in own
                ]
                options += map(list, zip(centred, own)) if model.aft else ([e] for e in own)
            else:
                options += ([e] for e in own)
        if model.has_frailty:
            options.append([Entry("theta", "theta", Parameter("theta"), dist=_theta_default(model.frailty.most == 1))])
        return options

    def _override(self, *options: Entry) -> Entry:
        self._known += [name for entry in reversed(options) for name in (entry.variable, entry.label)]
        for entry in reversed(options):
            for key in (entry.label, entry.variable):
                if key in self.given:
                    return replace(entry, dist=self.given[key], key=key)
        return options[0]

    @cached_property
    def groups(self) -> list[Group]:
        places: dict[tuple[str, str], list[int]] = {}
        for k, entry in enumerate(self.entries):
            places.setdefault((entry.variable, entry.key), []).append(k)
        groups = []
        for (variable, key), own in places.items():
            dims = self.dims(variable)
            if len(own) == math.prod(len(self.coords[dim]) for dim in dims):
                groups.append(Group(variable, own, dims, self.entries[own[0]].dist))
            else:
                name = re.sub(r"\W+", "_", key).strip("_") if key not in ("", variable) else f"{variable}_rest"
                taken = any(group.name == name for group in groups) or name == variable
                groups.append(Group(f"{name}_{own[0]}" if taken else name, own, None, self.entries[own[0]].dist))
        return groups

    def shape(self, group: Group) -> tuple[int, ...]:
        return (len(group.places),) if group.dims is None else tuple(len(self.coords[dim]) for dim in group.dims)

    def assemble(self, linked: Any, centre: Any, log_unit: Any, xp: Any) -> tuple[Any, Any, Any]:
        """``beta``, ``phi`` and ``theta`` from the free variables, which run along the last axis of ``linked``."""
        model, law, p, strata = self.model, self.model.baseline, len(self.model.terms), self.model.strata
        beta, theta = linked[..., :p], xp.exp(linked[..., -1]) if model.has_frailty else xp.zeros_like(linked[..., -1])
        at_centre = ((beta * centre[:-1]).sum(axis=-1) + centre[-1])[..., None]
        spans = [slice(p + k * strata, p + (k + 1) * strata) for k in range(law.size)]
        values = [linked[..., span] for span in spans]
        if self.smoothed:
            heights = xp.cumsum(xp.stack([xp.zeros_like(values[0]), *values[1:]], axis=-1), axis=-1)
            return (
                beta,
                xp.exp((heights - heights.mean(axis=-1, keepdims=True) + (log_unit - values[0])[..., None]) / 2),
                theta,
            )

        def where(span: slice, variable: str, chosen: Any, otherwise: Any) -> Any:
            mask = np.array([entry.variable == variable for entry in self.entries[span]])
            return chosen if mask.all() else xp.where(mask, chosen, otherwise) if mask.any() else otherwise

        user = [
            where(span, f"{q.name}_centred", v * xp.exp(at_centre), v) if q.per_time else v
            for span, q, v in zip(spans, law.parameters, values)
        ]  # fmt: skip
        phi = law.from_user(user, model.shifts(at_centre, log_unit), xp)
        level = [q.name for q in law.parameters].index(law.coordinates[0])
        phi[0] = where(spans[level], "location", values[level] - log_unit, phi[0])
        return beta, xp.stack(phi, axis=-1), theta

    @np.errstate(all="ignore")
    def parameters(self, linked: Array) -> Parameters:
        """From values by free variables."""
        scale = self.model.scale
        return Parameters(*map(np.ascontiguousarray, self.assemble(linked, np.array(scale.centre), scale.log_unit, np)))

    def draw(self, count: int, rng: np.random.Generator) -> Parameters:
        means, sds = np.array([(entry.mean, entry.sd) for entry in self.entries]).T
        linked = rng.normal(means, sds, (count, len(means)))
        for group in self.groups:
            if group.dist is not None:
                many = user_priors.resized(group.dist, (count, len(group.places)))
                values = pm.draw(many, random_seed=rng, mode=PYTHON)
                linked[:, group.places] = self.entries[group.places[0]].link.link.apply(values)
        return self.parameters(linked)

    def table(self) -> dict[str, str]:
        """Each free number's prior in words."""

        def words(entry: Entry) -> str:
            if entry.dist is not None:
                return user_priors.words(entry.dist)
            return f"{'LogNormal' if entry.link.link is LOG else 'Normal'}({entry.mean:.3g}, {entry.sd:.3g})"

        return {entry.label: words(entry) for entry in self.entries}

"""A model of several events, which share one frailty through their loadings."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._runtime.slices import end_to_end
from bayesfrail._types import Array
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.loadings import JointFrailty
from bayesfrail.model.event import Event
from bayesfrail.model.group_effects import Groups, GroupValues
from bayesfrail.model.layout import Block, DefaultPrior, Layout, Role, prefix_of, within
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import StackedBaseline, StackedEvent

_LOADING_PRIOR = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.5})  # either sign, and seldom beyond 3
_FIX_LOADINGS = "Fix it with loadings=, or pass frailty='none'."


def loading_label(event: str) -> str:
    """That of an event's row in a summary."""
    return f"{prefix_of(event)}loading"


def _free_loadings(model: Model) -> str:
    return ", ".join(model.layout.labels[place] for place in model.free_places(Role.LOADING))


def no_frailty_warning(model: Model) -> str:
    """For estimated loadings that have nothing to act on."""
    return f"The data show no frailty, so {_free_loadings(model)} is not identified. {_FIX_LOADINGS}"


def weak_frailty_warning(model: Model, consequence: str) -> str:
    """For estimated loadings whose frailty may well be absent. The ``consequence`` depends on the engine."""
    return (
        f"The data hardly show a frailty. Without one {_free_loadings(model)} is not identified, so {consequence}. "
        f"{_FIX_LOADINGS}"
    )


@dataclass(frozen=True)
class JointModel(Model):
    """Its ``data`` have a row for each of the user's, and its ``event`` has them all for each event in turn."""

    several: SeveralData = field(kw_only=True)

    @property
    def data(self) -> SeveralData:
        return self.several

    @property
    def names(self) -> list[str]:
        return list(self.several.parts)

    @cached_property
    def event(self) -> StackedEvent:
        return StackedEvent.of(self.several, dict(zip(self.names, self.events)))

    def _loading_blocks(self) -> list[Block]:
        """Without a frailty there are none. The first event's loading is 1."""
        _, *later = self.names if self.sharing.blocks() else [""]
        return [Block(loading_label(name), Role.LOADING, prior=_LOADING_PRIOR) for name in later]

    @cached_property
    def layout(self) -> Layout:
        return Layout([*self.event.blocks(), *self.sharing.blocks(), *self._loading_blocks(), *self.groups.blocks()])

    @cached_property
    def joint_frailty(self) -> JointFrailty:
        later = self.held_values[self.layout.places(Role.LOADING)]
        loadings = np.append(1.0, later) if later.size else np.ones(len(self.events))
        return JointFrailty.of(self.frailty, loadings)

    def loadings(self, parameters: Parameters) -> Array:
        """Values by events, the first included."""
        ones = np.ones((len(parameters), len(self.events)))
        return ones if parameters.loadings is None else np.hstack([ones[:, :1], parameters.loadings])

    @cached_property
    def alone(self) -> list[Model]:
        fixed = {label: value for label, value in self.fixed.items() if label not in map(loading_label, self.names)}
        each = zip(self.prefixes, self.events)
        return [Model((event,), self.frailty, self.delayed_entry, within(prefix, fixed)) for prefix, event in each]

    @property
    def prefixes(self) -> list[str]:
        return [prefix_of(name) for name in self.names]

    def place_of(self, event: str | None) -> int:
        return self.several.place_of(event)

    def columns_of(self, name: str) -> list[int]:
        """In the event whose prefix it has, or else in every event that has it."""
        event, has_prefix, term = name.partition("::")
        chosen = [self.place_of(event)] if has_prefix else range(len(self.events))
        places = []
        faults = []
        for k in chosen:
            try:
                places += [self.event.spans[k].start + own for own in self.alone[k].columns_of(term or name)]
            except ValueError as fault:
                faults.append(fault)
        if not places:
            raise faults[0]
        return places

    def _each_groups(self, values: GroupValues | None) -> list[GroupValues | None]:
        every = [event.groups for event in self.events]
        sds = end_to_end(len(groups.unit) for groups in every)
        angles = end_to_end(groups.n_correlations for groups in every)
        effects = end_to_end(groups.n_effects for groups in every)

        def own(groups: Groups, *spans: slice) -> GroupValues | None:
            if values is None or not groups.terms:
                return None
            return GroupValues(*(part[:, span] for part, span in zip(values, spans)))

        return list(map(own, every, sds, angles, effects))

    def split(self, parameters: Parameters) -> list[Parameters]:
        baseline = self.event.baseline
        assert isinstance(baseline, StackedBaseline)
        each = zip(self.event.spans, baseline.each_phi(parameters.phi), self._each_groups(parameters.groups))
        return [
            Parameters(parameters.beta[:, span], np.ascontiguousarray(phi), parameters.theta, groups)
            for span, phi, groups in each
        ]

    def describe(self) -> str:
        parts = [f"{len(self.events)} events" if len(self.events) > 1 else "1 event", self.frailty.describe()]
        if self.groups.terms:
            parts.append("normal group effects")
        if self.delayed_entry:
            parts.append("delayed entry")
        return ", ".join(parts)

    def without_groups(self) -> "JointModel":
        return replace(self, events=tuple(replace(event, groups=Groups()) for event in self.events))

    def with_data(self, data: SurvivalData) -> "JointModel":
        assert isinstance(data, SeveralData)
        events: list[Event] = [replace(event, data=own) for event, own in zip(self.events, data.parts.values())]
        return replace(self, events=tuple(events), several=data)

    @cached_property
    def innermost(self) -> Array:
        return max((model.innermost for model in self.alone), key=np.max)

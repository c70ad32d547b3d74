"""A model of several events that share one frailty.

An event's *loading* is the power of the frailty that multiplies its hazard. The first event's is 1.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty
from bayesfrail.model.event import EventModel
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, ParameterLayout, Role, event_prefix, select_by_prefix
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import StackedBaseline, StackedEventModel

_LOADING_PRIOR = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.5})  # either sign, and seldom beyond 3
_FIX_LOADINGS_ADVICE = "Fix it with loadings=, or pass frailty='none'."


def loading_label(event: str) -> str:
    """Return the label of an event's loading in a summary."""
    return f"{event_prefix(event)}loading"


def _list_free_loadings(model: Model) -> str:
    return ", ".join(model.layout.labels[k] for k in model.free_indices(Role.LOADING))


def no_frailty_warning(model: Model) -> str:
    """Return the warning that loadings were estimated although the data show no frailty."""
    return f"The data show no frailty, so {_list_free_loadings(model)} is not identified. {_FIX_LOADINGS_ADVICE}"


def weak_frailty_warning(model: Model, consequence: str) -> str:
    """Return the warning that loadings were estimated for a doubtful frailty, with the fitter's ``consequence``."""
    return (
        f"The data hardly show a frailty. Without one {_list_free_loadings(model)} is not identified, so "
        f"{consequence}. {_FIX_LOADINGS_ADVICE}"
    )


@dataclass(frozen=True)
class MultiEventModel(Model):
    """A model of several events, with two views of its rows.

    ``data`` has one row for each of the user's. ``event`` repeats those rows for each event in turn, as the likelihood
    takes them.
    """

    multi_event_data: MultiEventData = field(kw_only=True)

    @property
    def data(self) -> MultiEventData:
        return self.multi_event_data

    @property
    def event_names(self) -> list[str]:
        return list(self.multi_event_data.parts)

    @cached_property
    def event(self) -> StackedEventModel:
        return StackedEventModel.from_events(self.multi_event_data, dict(zip(self.event_names, self.events)))

    def _loading_blocks(self) -> list[ParameterBlock]:
        """Return a block for the loading of each event after the first, or none without a frailty."""
        _, *later = self.event_names if self.frailty_structure.parameter_blocks() else [""]
        return [ParameterBlock(loading_label(name), Role.LOADING, prior=_LOADING_PRIOR) for name in later]

    @cached_property
    def layout(self) -> ParameterLayout:
        return ParameterLayout(
            [
                *self.event.parameter_blocks(),
                *self.frailty_structure.parameter_blocks(),
                *self._loading_blocks(),
                *self.groups.parameter_blocks(),
            ]
        )

    @cached_property
    def multi_event_frailty(self) -> MultiEventFrailty:
        later = self.fixed_values[self.layout.indices(Role.LOADING)]
        loadings = np.append(1.0, later) if later.size else np.ones(len(self.events))
        return MultiEventFrailty.from_loadings(self.frailty, loadings)

    def loadings(self, parameters: Parameters) -> Array:
        """Return the loadings of all the events, the first included: ``(n_sets, n_events)``."""
        ones = np.ones((len(parameters), len(self.events)))
        return ones if parameters.loadings is None else np.hstack([ones[:, :1], parameters.loadings])

    @cached_property
    def single_event_models(self) -> list[Model]:
        fixed = {
            label: value for label, value in self.fixed.items() if label not in map(loading_label, self.event_names)
        }
        prefixed_events = zip(self.event_prefixes, self.events)
        return [
            Model((event,), self.frailty, self.delayed_entry, select_by_prefix(prefix, fixed))
            for prefix, event in prefixed_events
        ]

    @property
    def event_prefixes(self) -> list[str]:
        return [event_prefix(name) for name in self.event_names]

    def event_index(self, event: str | None) -> int:
        return self.multi_event_data.event_index(event)

    def coefficient_indices(self, name: str) -> list[int]:
        """Return the indices in ``beta`` of ``event::term``, or of a bare ``term`` in every event that has it."""
        event, has_prefix, term = name.partition("::")
        chosen = [self.event_index(event)] if has_prefix else range(len(self.events))
        indices = []
        errors = []
        for k in chosen:
            try:
                indices += [
                    self.event.coefficient_slices[k].start + index
                    for index in self.single_event_models[k].coefficient_indices(term or name)
                ]
            except ValueError as error:
                errors.append(error)
        if not indices:
            raise errors[0]
        return indices

    def _split_group_parameters(self, values: GroupParameters | None) -> list[GroupParameters | None]:
        """Return each event's group parameters, or None for an event without group terms."""
        structures = [event.groups for event in self.events]
        sds = consecutive_slices(len(groups.effect_scale) for groups in structures)
        angles = consecutive_slices(groups.n_correlations for groups in structures)
        effects = consecutive_slices(groups.n_effects for groups in structures)

        def select(groups: GroupStructure, *spans: slice) -> GroupParameters | None:
            if values is None or not groups.terms:
                return None
            return GroupParameters(*(part[:, span] for part, span in zip(values, spans)))

        return list(map(select, structures, sds, angles, effects))

    def split_by_event(self, parameters: Parameters) -> list[Parameters]:
        baseline = self.event.baseline
        assert isinstance(baseline, StackedBaseline)
        per_event = zip(
            self.event.coefficient_slices,
            baseline.unstack_phi(parameters.phi),
            self._split_group_parameters(parameters.groups),
        )
        return [
            Parameters(parameters.beta[:, span], np.ascontiguousarray(phi), parameters.theta, groups)
            for span, phi, groups in per_event
        ]

    def describe(self) -> str:
        parts = [f"{len(self.events)} events" if len(self.events) > 1 else "1 event", self.frailty.describe()]
        if self.groups.terms:
            parts.append("normal group effects")
        if self.delayed_entry:
            parts.append("delayed entry")
        return ", ".join(parts)

    def without_groups(self) -> "MultiEventModel":
        return replace(self, events=tuple(replace(event, groups=GroupStructure()) for event in self.events))

    def with_data(self, data: SurvivalData) -> "MultiEventModel":
        assert isinstance(data, MultiEventData)
        events: list[EventModel] = [
            replace(event, data=event_data) for event, event_data in zip(self.events, data.parts.values())
        ]
        return replace(self, events=tuple(events), multi_event_data=data)

    @cached_property
    def innermost_group(self) -> Array:
        return max((model.innermost_group for model in self.single_event_models), key=np.max)

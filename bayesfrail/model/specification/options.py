"""A user's options for a model, and what they choose for each event."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict, TypeVar, cast

from bayesfrail._types import EffectsName
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.distributions.baselines.flexible import FLEXIBLE_BASELINES
from bayesfrail.distributions.effects import CovariateEffects, get_effects
from bayesfrail.errors import check_choice
from bayesfrail.model.baselines import NONPARAMETRIC, ModelBaseline, find_baseline
from bayesfrail.model.specification.fixed_values import FixedOption

_Option = TypeVar("_Option")
ByEvent: TypeAlias = _Option | Mapping[str, _Option]  # for every event, or for each by its name
LoadingsOption: TypeAlias = Mapping[str, float] | None


class ModelOptions(TypedDict):
    """The arguments that describe a model, as every fitter takes them."""

    baseline: ByEvent[str]
    frailty: str | None
    effects: ByEvent[EffectsName | None]
    delayed_entry: bool
    knots: ByEvent[KnotsArgument]
    loadings: NotRequired[LoadingsOption]
    fixed: NotRequired[FixedOption]


class EventSpec(NamedTuple):
    """What a user has chosen for one event."""

    baseline_name: str
    baseline_class: type[ModelBaseline]
    effects: CovariateEffects
    knots: KnotsArgument

    @classmethod
    def from_options(cls, baseline: str, effects: EffectsName | None, knots: KnotsArgument) -> "EventSpec":
        name, baseline_class = find_baseline(baseline)
        chosen_effects = baseline_class.default_effects(name) if effects is None else get_effects(effects)
        baseline_class.check_options(name, chosen_effects, knots)
        return cls(name, baseline_class, chosen_effects, knots)


def expand_option_by_event(option: str, value: ByEvent[_Option], names: Collection[str]) -> dict[str, _Option | None]:
    """Return an option's value for each event, by name. An event that a dict leaves out has None."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for name in value:
        check_choice(f"event in {option}=", name, names)
    return {name: value.get(name) for name in names}


def is_chosen_for_any_event(choice: str, value: ByEvent[str]) -> bool:
    """Return whether an option's ``value`` makes this choice for any event."""
    return choice in value.values() if isinstance(value, Mapping) else choice == value


def resolve_event_specs(names: Collection[str], options: ModelOptions) -> list[EventSpec]:
    """Return each event's specification. Knots that are not given by event go only to the flexible baselines.

    A single formula's event has an empty name.
    """
    is_by_event = any(
        isinstance(value, Mapping) for value in (options["baseline"], options["effects"], options["knots"])
    )
    if "" in names and (is_by_event or options.get("loadings")):
        raise ValueError("loadings=, and a dict for baseline, effects or knots, go with a dict of formulas.")
    baselines = {}
    for name, baseline_name in expand_option_by_event("baseline", options["baseline"], names).items():
        if baseline_name is None and name:
            raise ValueError(f"baseline= lacks the event '{name}'. Name one for each, or give one name for all.")
        baselines[name], _ = find_baseline(cast("str", baseline_name))  # it refuses anything else
    if len({baseline_name == NONPARAMETRIC for baseline_name in baselines.values()}) > 1:
        raise ValueError("The nonparametric baseline is for every event or for none. For the others too, use 'spline'.")
    flexible = [name for name in names if baselines[name] in FLEXIBLE_BASELINES]
    knots = options["knots"]
    event_knots = expand_option_by_event(
        "knots", knots, flexible if flexible and not isinstance(knots, Mapping) else names
    )
    event_effects = expand_option_by_event("effects", options["effects"], names)
    return [EventSpec.from_options(baselines[name], event_effects[name], event_knots.get(name)) for name in names]

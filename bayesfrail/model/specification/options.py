"""A user's options for a model, and what they choose for each event."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict, TypeVar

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
        name, kind = find_baseline(baseline)
        acting = kind.default_effects(name) if effects is None else get_effects(effects)
        kind.check_options(name, acting, knots)
        return cls(name, kind, acting, knots)


def expand_option_by_event(option: str, given: ByEvent[_Option], names: Collection[str]) -> dict[str, _Option | None]:
    """An option for each event. One that a dict leaves out has None."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for name in given:
        check_choice(f"event in {option}=", name, names)
    return {name: given.get(name) for name in names}


def is_chosen_for_any_event(choice: str, given: ByEvent[str]) -> bool:
    """Whether an option makes this choice for any event."""
    return choice in given.values() if isinstance(given, Mapping) else choice == given


def resolve_event_specs(names: Collection[str], options: ModelOptions) -> list[EventSpec]:
    """Knots that are given for every event go to those whose baselines have any."""
    baselines = {}
    for name, own in expand_option_by_event("baseline", options["baseline"], names).items():
        if own is None:
            raise ValueError(f"baseline= lacks the event '{name}'. Name one for each, or give one name for all.")
        baselines[name], _ = find_baseline(own)
    if len({own == NONPARAMETRIC for own in baselines.values()}) > 1:
        raise ValueError("The nonparametric baseline is for every event or for none. For the others too, use 'spline'.")
    flexible = [name for name in names if baselines[name] in FLEXIBLE_BASELINES]
    knots = options["knots"]
    each_knots = expand_option_by_event(
        "knots", knots, flexible if flexible and not isinstance(knots, Mapping) else names
    )
    each_effects = expand_option_by_event("effects", options["effects"], names)
    return [EventSpec.from_options(baselines[name], each_effects[name], each_knots.get(name)) for name in names]


def resolve_single_event_spec(options: ModelOptions) -> EventSpec:
    """That of a single formula, which takes no option by event."""
    baseline = options["baseline"]
    effects = options["effects"]
    knots = options["knots"]
    if (
        isinstance(baseline, Mapping)
        or isinstance(effects, Mapping)
        or isinstance(knots, Mapping)
        or options.get("loadings")
    ):
        raise ValueError("loadings=, and a dict for baseline, effects or knots, go with a dict of formulas.")
    return EventSpec.from_options(baseline, effects, knots)

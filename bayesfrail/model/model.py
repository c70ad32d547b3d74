"""A survival model bound to its data: the events, the frailty that they share, and any fixed parameters.

The likelihood takes ``Parameters``, whose baseline is at centred covariates and in an internal unit of time. A
``Model`` converts them to and from arrays ``(n_sets, layout.size)``, with one parameter set (a draw, say) to a row:

- *reported*: as in a summary, with the baseline at covariates 0 and in the user's unit of time;
- *link scale*: the reported values through their links, such as the log;
- *centred*: on the link scale, but with the likelihood's centring and unit of time, and with correlations as angles.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.data import subjects
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import integer_repeats
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.cluster_integrals import ClusterIntegral, choose_cluster_integral
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.baselines import NonparametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import FrailtyStructure, IntegratedIntercept, make_frailty_structure
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.model.layout import ParameterLayout, Role, event_prefix, select_by_prefix
from bayesfrail.model.loadings import loading_block, loading_label
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import StackedEventModel

_MAX_EXPANDED_ROWS = 500_000  # a hundred replicates of this many rows take about 2 GB


@dataclass(frozen=True)
class Model:
    """A list of events, and the frailty that the rows of a cluster share. A single formula is a list of one.

    Attributes
    ----------
    data : SurvivalData
        One row for each row of the user's table that is used, for clusters, weights and predictions.
    events : tuple of EventModel
        One for each type of event, which holds the rows at risk of that event.
    frailty : Frailty
    delayed_entry : bool
        Whether the frailty is conditioned on the cluster's having survived to its entry times.
    fixed : mapping
        The values of the parameters that are not estimated, by label, as a summary reports them.
    """

    data: SurvivalData
    events: tuple[EventModel, ...]
    frailty: Frailty
    delayed_entry: bool
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def event_names(self) -> list[str]:
        """The keys of a dict of formulas, or one empty name for a single formula."""
        return list(self.data.parts)

    @property
    def event_prefixes(self) -> list[str]:
        """The prefix of each event's parameter labels."""
        return [event_prefix(name) for name in self.event_names]

    @cached_property
    def event(self) -> EventModel:
        """All the events stacked as one for the likelihood, with their rows at risk concatenated."""
        if self.data.has_named_events:
            return StackedEventModel.from_events(self.data, dict(zip(self.event_names, self.events)))
        (event,) = self.events
        return event

    @property
    def groups(self) -> GroupStructure:
        return self.event.groups

    @property
    def is_nonparametric(self) -> bool:
        """Whether the baselines are nonparametric."""
        return all(isinstance(event.baseline, NonparametricBaseline) for event in self.events)

    @property
    def has_cure(self) -> bool:
        """Whether any event has a cure fraction: a share of subjects who never fail."""
        return any(event.predictor_map.has_cure for event in self.events)

    @property
    def cluster_integral(self) -> ClusterIntegral:
        """How a cluster's rows combine with its frailty."""
        return choose_cluster_integral(
            self.frailty,
            has_intervals=self.data.response.upper is not None,
            has_cure=self.has_cure,
            is_multi_event=self.data.has_named_events,
            has_loadings=self.multi_event_frailty.has_frailty is None,
        )

    @cached_property
    def frailty_structure(self) -> FrailtyStructure:
        """How the frailty enters the model: not at all, by cluster, or as a group intercept integrated out."""
        if self.groups.integrated_term is not None:
            return IntegratedIntercept(self.frailty, self.delayed_entry)
        return make_frailty_structure(self.frailty, self.delayed_entry)

    @property
    def ignores_clusters(self) -> bool:
        """Whether the likelihood takes rows as independent although they come in clusters.

        It is false with latent group terms, which tie the clusters together, so that no sandwich could be made of them.
        """
        return self.frailty_structure.ignores_clusters(self.data) and not self.groups.latent_terms

    @property
    def ignores_dependence(self) -> bool:
        """Whether the likelihood takes as independent several events of one cluster, so that its tests do not hold."""
        data = self.event.data
        return self.ignores_clusters and bool(np.bincount(data.cluster, data.response.has_event).max() > 1)

    @cached_property
    def multi_event_frailty(self) -> MultiEventFrailty:
        """The frailty with the events' loadings, each the power of it that multiplies one event's hazard."""
        later = self.fixed_values[self.layout.indices(Role.LOADING)]
        loadings = np.append(1.0, later) if later.size else np.ones(len(self.events))
        return MultiEventFrailty.from_loadings(self.frailty, loadings)

    def loadings(self, parameters: Parameters) -> Array:
        """Return the loadings of all the events, the first included: ``(n_sets, n_events)``."""
        ones = np.ones((len(parameters), len(self.events)))
        return ones if parameters.loadings is None else np.hstack([ones[:, :1], parameters.loadings])

    @cached_property
    def layout(self) -> ParameterLayout:
        """The layout of all the parameters, in the order of a summary's rows."""
        frailty_blocks = self.frailty_structure.parameter_blocks()
        loading_blocks = map(loading_block, self.event_names[1:] if frailty_blocks else [])
        return ParameterLayout(
            [*self.event.parameter_blocks(), *frailty_blocks, *loading_blocks, *self.groups.parameter_blocks()]
        )

    @cached_property
    def frailty_indices(self) -> Array:
        """The position of the parameter that sets the frailty, if there is one: ``theta``, or an ``sd``."""
        integrated = self.groups.integrated_term
        if integrated is None:
            return self.layout.indices(Role.FRAILTY)
        return self.layout.indices(Role.GROUP_SDS)[integrated.effect_columns]

    @cached_property
    def is_fixed(self) -> Array:
        """The mask of the fixed parameters, ``(layout.size,)``."""
        return np.array([label in self.fixed for label in self.layout.labels], bool)

    @property
    def fixed_values(self) -> Array:
        """The reported values of the fixed parameters, ``(layout.size,)``, with NaN for the others."""
        return np.array([self.fixed.get(label, np.nan) for label in self.layout.labels])

    @property
    def n_free(self) -> int:
        """The number of parameters that are estimated."""
        return int((~self.is_fixed).sum())

    def free_indices(self, role: Role) -> Array:
        """Return the layout positions of the estimated parameters that have ``role``."""
        return np.flatnonzero(self.layout.mask(role) & ~self.is_fixed)

    @property
    def free_loadings(self) -> list[str]:
        """The labels of the loadings that are estimated."""
        return [self.layout.labels[k] for k in self.free_indices(Role.LOADING)]

    @property
    def covariate_indices(self) -> Array:
        """The layout positions of all the coefficients but the cure's intercept, which has no covariate."""
        return self.layout.indices(Role.COEFFICIENTS)[[bool(column.term) for column in self.event.predictor.columns]]

    @cached_property
    def _named_event_models(self) -> list["Model"]:
        loadings = set(map(loading_label, self.event_names))
        fixed = {label: value for label, value in self.fixed.items() if label not in loadings}
        return [
            Model(event.data, (event,), self.frailty, self.delayed_entry, select_by_prefix(prefix, fixed))
            for prefix, event in zip(self.event_prefixes, self.events)
        ]

    @property
    def single_event_models(self) -> list["Model"]:
        """A separate model of each event, whose labels have no event prefix."""
        return self._named_event_models if self.data.has_named_events else [self]

    def split_by_event(self, parameters: Parameters) -> list[Parameters]:
        """Return the parameters of each of the ``single_event_models``."""
        return self.event.split_by_event(parameters)

    def coefficient_indices(self, name: str) -> list[int]:
        """Return the indices in ``beta`` of a coefficient or a whole term.

        ``event::term`` selects the term in one event, and a bare ``term`` selects it in every event that has it.
        """
        chosen: Iterable[int] = range(len(self.events))
        if self.data.has_named_events and "::" in name:
            event, _, term = name.partition("::")
            chosen = [self.data.event_index(event)]
            name = term or name
        spans = consecutive_slices(len(event.predictor.columns) for event in self.events)
        # A name in full, such as bs(x), is not also taken for the short form of another event's bs(x, df=5).
        chosen = [k for k in chosen if self.events[k].data.design.columns_named(name)] or chosen
        indices = []
        errors = []
        for k in chosen:
            try:
                indices += [spans[k].start + index for index in self.events[k].data.design.find_term_columns(name)]
            except ValueError as error:
                errors.append(error)
        if errors and not indices:
            raise errors[0]
        return indices

    def describe(self) -> str:
        """Return a one-line description of the model."""
        if self.data.has_named_events:
            parts = [f"{len(self.events)} events" if len(self.events) > 1 else "1 event"]
        else:
            parts = [f"{self.event.baseline.name} baseline", self.event.effects.full_name]
        if self.frailty_structure.parameter_blocks() or not self.groups.terms or self.data.has_named_events:
            parts.append(self.frailty.describe())
        if self.has_cure:
            parts.append("mixture cure")
        if self.groups.terms:
            parts.append("normal group effects")
        if self.delayed_entry:
            parts.append("delayed entry")
        return ", ".join(parts)

    def _to_named_blocks(self, parameters: Parameters, shift: BaselineShift) -> dict[str, Array]:
        """Return each block's link-scale values by name, with the baseline shifted and angles for correlations."""
        event = self.event
        named = event.baseline.to_user(parameters.phi, shift)
        named["theta"] = parameters.theta
        by_role = {Role.COEFFICIENTS: parameters.beta, Role.LOADING: parameters.loadings}
        if parameters.groups is not None:
            by_role |= {Role.GROUP_SDS: parameters.groups.sd, Role.CORRELATIONS: parameters.groups.angle}
        for role, values in by_role.items():
            if values is not None:
                named |= self.layout.sublayout(role).split(values)
        return named

    def to_link_scale(self, parameters: Parameters) -> Array:
        """Return the reported parameters on their link scales, which avoids any overflow in ``exp``."""
        named = self._to_named_blocks(parameters, self.event.shift_to_zero_covariates(parameters.beta))
        linked = self.layout.join(named, (len(parameters),))
        cor = self.layout.indices(Role.CORRELATIONS)
        linked[:, cor] = self.groups.correlations_from_angles(linked[:, cor])
        return linked

    def to_reported(self, parameters: Parameters) -> Array:
        """Return the parameters as a summary reports them, with the fixed ones at exactly their values."""
        return np.where(self.is_fixed, self.fixed_values, self.layout.from_link_scale(self.to_link_scale(parameters)))

    def to_centred(self, parameters: Parameters) -> Array:
        """Return the link-scale parameters at centred covariates and in the internal unit of time."""
        return self.layout.join(self._to_named_blocks(parameters, BaselineShift()), (len(parameters),))

    def _from_link_values(self, values: Array, shift: BaselineShift) -> Parameters:
        """Return ``Parameters`` from link-scale values, with angles for correlations.

        ``shift`` maps the likelihood's baseline to that of ``values``, and is undone here. Group effects are left out.
        """
        n_sets = len(values)
        named = self.layout.split(values)
        theta = np.array(named.get("theta", np.zeros(n_sets)))
        groups = None
        if self.groups.terms:
            angles = values[:, self.layout.indices(Role.CORRELATIONS)]
            groups = GroupParameters(
                values[:, self.layout.indices(Role.GROUP_SDS)], angles, effects=np.zeros((n_sets, 0))
            )
        if self.groups.integrated_term is not None:
            theta = self.groups.theta_from_sd(named["sd"])
        beta = np.ascontiguousarray(values[:, self.layout.indices(Role.COEFFICIENTS)])
        loadings = values[:, self.layout.indices(Role.LOADING)]
        phi = self.event.baseline.from_user(named, n_sets, shift)
        return Parameters(beta, phi, theta, groups, loadings if loadings.size else None)

    def from_centred(self, values: Array) -> Parameters:
        """Invert ``to_centred``."""
        return self._from_link_values(values, BaselineShift())

    def from_reported(self, values: Array) -> Parameters:
        """Invert ``to_reported``."""
        linked = self.layout.to_link_scale(values)
        cor = self.layout.indices(Role.CORRELATIONS)
        linked[:, cor] = self.groups.angles_from_correlations(linked[:, cor])
        beta = linked[:, self.layout.indices(Role.COEFFICIENTS)]
        return self._from_link_values(linked, self.event.shift_to_zero_covariates(beta))

    @cached_property
    def innermost_group(self) -> Array:
        """The finest of the events' groupings of the rows, ``(n_rows,)``."""
        return max((event.innermost_group for event in self.events), key=np.max)

    @cached_property
    def subjects(self) -> Subjects:
        """The rows linked into subjects."""
        data = self.data
        if data.named_subjects is not None:
            return data.named_subjects
        if data.response.start is None:
            return subjects.one_subject_per_row(data.response)
        cluster = data.cluster if data.is_clustered else None
        return subjects.link_rows_by_time(data.response, cluster, data.rows.covariate_pattern_ids(), self.delayed_entry)

    def checked_subjects(self) -> Subjects:
        """Return ``subjects`` for an estimand that counts them, and warn if any links between rows are guesses."""
        linked_subjects = self.subjects
        if linked_subjects.ambiguous_rows.size:
            guess = "linked where they join end to start" if self.data.is_clustered else "counted as subjects"
            warn(
                f"The data do not show which (start, stop] rows are one subject's: see rows "
                f"{columns.format_values(self.data.frame.index[linked_subjects.ambiguous_rows])}. "
                f"Rows are {guess}, which may be wrong. "
                "Fit with subject= naming a column that identifies each subject."
            )
        return linked_subjects

    def without_groups(self) -> "Model":
        """Return a copy without group terms. An integrated term stays, as a log-normal frailty."""
        return replace(self, events=tuple(replace(event, groups=GroupStructure()) for event in self.events))

    def with_data(self, data: SurvivalData) -> "Model":
        """Return a copy on other data, with the same baselines, scales and default priors."""
        events = tuple(
            replace(event, data=part.take_at_risk()) for event, part in zip(self.events, data.parts.values())
        )
        return replace(self, data=data, events=events)

    def with_units_as_clusters(self) -> "Model":
        """Return the model whose clusters are independent given any group effects: without a frailty, the rows."""
        return self.with_data(self.data.with_rows_as_clusters()) if self.frailty is NO_FRAILTY else self

    def expand_counts(self) -> "Model":
        """Return a copy with each cluster repeated as often as its count says, so that each can be simulated."""
        data = self.data
        if (data.weights.raw == 1).all():
            return self
        total = data.weights.raw.sum()
        max_rows = max(_MAX_EXPANDED_ROWS, len(data.cluster))
        if data.weights.kind != "counts" or total > max_rows:
            warn(
                f"Simulating needs whole counts, of at most about {max_rows:,} rows in all. So "
                f"'{data.weights.name}' is rounded to whole counts, and the replicates may vary too much or too little."
            )
        repeats = integer_repeats(data.cluster_frequencies, max_rows * data.cluster_frequencies.sum() / total)
        return self.with_data(data.repeat_clusters(repeats))

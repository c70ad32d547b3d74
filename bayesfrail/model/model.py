"""A survival model bound to its data: the events, the frailty that they share, and any fixed parameters.

The likelihood takes ``Parameters``, whose baseline describes a centred subject on a rescaled clock. A ``Model``
converts them to and from arrays of shape ``(n_sets, layout.size)``, with one parameter set (a draw, say) to a row:

- *reported*: as in a summary, with the baseline at covariates 0 and in the user's unit of time;
- *link scale*: the reported values through their links, such as the log;
- *centred*: on the link scale, but with the likelihood's subject and clock, and with angles for correlations.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data import subjects
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import integer_repeats
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.baselines import NonparametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.frailty_structure import FrailtyStructure, IntegratedIntercept, make_frailty_structure
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.model.layout import ParameterLayout, Role
from bayesfrail.model.parameters import Parameters

_MAX_EXPANDED_ROWS = 500_000  # a hundred replicates of this many rows take about 2 GB


@dataclass(frozen=True)
class Model:
    """Events on the same rows, and the frailty that the rows of a cluster share.

    Attributes
    ----------
    events : tuple of EventModel
    frailty : Frailty
    delayed_entry : bool
        Whether the frailty is conditioned on the cluster's having survived to its entry times.
    fixed : mapping
        The values of the parameters that are not estimated, by label, as a summary reports them.
    """

    events: tuple[EventModel, ...]
    frailty: Frailty
    delayed_entry: bool
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def event(self) -> EventModel:
        """The only event. A ``MultiEventModel`` stacks its events into one."""
        (event,) = self.events
        return event

    @property
    def data(self) -> SurvivalData:
        return self.event.data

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

    @cached_property
    def frailty_structure(self) -> FrailtyStructure:
        """How the frailty enters the model: not at all, by cluster, or as a group intercept integrated out."""
        if self.groups.integrated_term is not None:
            return IntegratedIntercept(self.frailty, self.delayed_entry)
        return make_frailty_structure(self.frailty, self.delayed_entry)

    @cached_property
    def multi_event_frailty(self) -> MultiEventFrailty:
        """The frailty, as it acts on every event."""
        return MultiEventFrailty(self.frailty, has_frailty=(True,))

    @cached_property
    def layout(self) -> ParameterLayout:
        """The layout of all the parameters, in the order of a summary's rows."""
        event_blocks = [block for event in self.events for block in event.parameter_blocks()]
        return ParameterLayout(
            [*event_blocks, *self.frailty_structure.parameter_blocks(), *self.groups.parameter_blocks()]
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
    def covariate_indices(self) -> Array:
        """The layout positions of all the coefficients but the cure's intercept, which has no covariate."""
        return self.layout.indices(Role.COEFFICIENTS)[[bool(column.term) for column in self.event.predictor.columns]]

    @property
    def single_event_models(self) -> list["Model"]:
        """A separate model of each event, whose labels have no event prefix."""
        return [self]

    @property
    def event_prefixes(self) -> list[str]:
        """The prefix of each event's parameter labels, which is empty for a single formula."""
        return [""]

    def split_by_event(self, parameters: Parameters) -> list[Parameters]:
        """Return the parameters of each of the ``single_event_models``."""
        return [parameters]

    def event_index(self, event: str | None) -> int:
        """Return the index of the event that a user names. Only a dict of formulas has named events."""
        if event is not None:
            raise ValueError(f"event={event!r} picks from a dict of formulas, but this fit has one formula.")
        return 0

    def coefficient_indices(self, name: str) -> list[int]:
        """Return the indices in ``beta`` of the coefficient, or the whole term, that a user names."""
        return self.data.design.find_term_columns(name)

    def describe(self) -> str:
        """Return a one-line description of the model."""
        event = self.event
        parts = [f"{event.baseline.name} baseline", event.effects.full_name]
        if self.frailty_structure.parameter_blocks() or not self.groups.terms:
            parts.append(self.frailty.describe())
        if event.predictor_map.has_cure:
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
        """Return the reported parameters on their link scales, where they cannot overflow."""
        named = self._to_named_blocks(parameters, self.event.shift_to_zero_covariates(parameters.beta))
        linked = self.layout.join(named, (len(parameters),))
        cor = self.layout.indices(Role.CORRELATIONS)
        linked[:, cor] = self.groups.correlations_from_angles(linked[:, cor])
        return linked

    def to_reported(self, parameters: Parameters) -> Array:
        """Return the parameters as a summary reports them, with the fixed ones at exactly their values."""
        return np.where(self.is_fixed, self.fixed_values, self.layout.from_link_scale(self.to_link_scale(parameters)))

    def to_centred(self, parameters: Parameters) -> Array:
        """Return the link-scale parameters of the centred subject on the rescaled clock, with angles."""
        return self.layout.join(self._to_named_blocks(parameters, BaselineShift()), (len(parameters),))

    def _from_link_values(self, values: Array, shift: BaselineShift) -> Parameters:
        """Return ``Parameters`` from link-scale values, with angles for correlations.

        ``shift`` takes the kernel's baseline to the one that ``values`` describe.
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
        """Each row's cluster or, without clusters, its level of the finest group term: ``(n_rows,)``."""
        data = self.data
        if data.is_clustered or data.subject_column is not None or not self.groups.terms:
            return data.cluster
        return data.rows.required_groups.level_codes(max(self.groups.terms, key=lambda term: term.n_levels))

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

    def with_event(self, event: EventModel) -> "Model":
        """Return a copy whose only event is ``event``."""
        return replace(self, events=(event,))

    def without_groups(self) -> "Model":
        """Return a copy without group terms. An integrated term stays, as a log-normal frailty."""
        return self.with_event(replace(self.event, groups=GroupStructure()))

    def with_data(self, data: SurvivalData) -> "Model":
        """Return a copy on other data, with the same parts, scales and default priors."""
        return self.with_event(replace(self.event, data=data))

    def expand_counts(self) -> "Model":
        """Return a copy with each cluster repeated as often as its count says, so that each can be simulated."""
        data = self.data
        if (data.weights.raw == 1).all():
            return self
        total = data.weights.raw.sum()
        max_rows = max(_MAX_EXPANDED_ROWS, len(data.cluster))
        if data.weights.kind != "counts" or total > max_rows:
            warn(
                f"Simulating needs whole counts, of at most about {max_rows:,} rows in all. Those of "
                f"'{data.weights.name}' are rounded to such, so the replicates vary more or less than they should."
            )
        repeats = integer_repeats(data.cluster_frequencies, max_rows * data.cluster_frequencies.sum() / total)
        return self.with_data(data.repeat_clusters(repeats))

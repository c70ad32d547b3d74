"""A model of some data, made of parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data import subjects
from bayesfrail.data.subjects import Subjects
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import whole_repeats
from bayesfrail.distributions.effects import Shift
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.loadings import JointFrailty
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.baselines import NonparametricBaseline
from bayesfrail.model.event import Event
from bayesfrail.model.frailty_structure import IntegratedIntercept, Sharing, share
from bayesfrail.model.group_effects import Groups, GroupValues
from bayesfrail.model.layout import Layout, Role
from bayesfrail.model.parameters import Parameters

_MOST_WRITTEN_ROWS = 500_000  # a hundred replicates of so many take about 2 GB


@dataclass(frozen=True)
class Model:
    """Events on the same rows, and the frailty that the rows of a cluster share.

    Attributes
    ----------
    events : tuple of Event
    frailty : Frailty
    delayed_entry : bool
        Whether the frailty is conditioned on the cluster's having survived to its entry times.
    fixed : mapping
        The values of the parameters that are not estimated, by label, as a summary reports them.
    """

    events: tuple[Event, ...]
    frailty: Frailty
    delayed_entry: bool
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def event(self) -> Event:
        """The only one. A ``JointModel`` stacks its own as one."""
        (event,) = self.events
        return event

    @property
    def data(self) -> SurvivalData:
        return self.event.data

    @property
    def groups(self) -> Groups:
        return self.event.groups

    @property
    def has_steps(self) -> bool:
        """Whether the baselines are nonparametric."""
        return all(isinstance(event.baseline, NonparametricBaseline) for event in self.events)

    @property
    def has_cure(self) -> bool:
        """Whether some rows may be ones that never fail."""
        return any(event.routes.has_cure for event in self.events)

    @cached_property
    def sharing(self) -> Sharing:
        """The part that the frailty plays."""
        if self.groups.integrated is not None:
            return IntegratedIntercept(self.frailty, self.delayed_entry)
        return share(self.frailty, self.delayed_entry)

    @cached_property
    def joint_frailty(self) -> JointFrailty:
        """The frailty, as it acts on every event."""
        return JointFrailty(self.frailty, shares=(True,))

    @cached_property
    def layout(self) -> Layout:
        """Of the rows of a summary."""
        of_events = [block for event in self.events for block in event.blocks()]
        return Layout([*of_events, *self.sharing.blocks(), *self.groups.blocks()])

    @cached_property
    def frailty_places(self) -> Array:
        """The position of the parameter that sets the frailty, if there is one: ``theta``, or an ``sd``."""
        integrated = self.groups.integrated
        if integrated is None:
            return self.layout.places(Role.FRAILTY)
        return self.layout.places(Role.SPREADS)[integrated.slots]

    @cached_property
    def held(self) -> Array:
        """Which of the layout's elements are fixed."""
        return np.array([label in self.fixed for label in self.layout.labels], bool)

    @property
    def held_values(self) -> Array:
        """By the layout, with NaN for what is not fixed."""
        return np.array([self.fixed.get(label, np.nan) for label in self.layout.labels])

    @property
    def n_free(self) -> int:
        """The number of parameters that are estimated."""
        return int((~self.held).sum())

    def free_places(self, role: Role) -> Array:
        """The positions of the estimated parameters that have a role."""
        return np.flatnonzero(self.layout.mask(role) & ~self.held)

    @property
    def slopes(self) -> Array:
        """The positions of the coefficients that have covariates, which the cure's constant has not."""
        return self.layout.places(Role.COEFFICIENTS)[[bool(column.term) for column in self.event.predictor.columns]]

    @property
    def alone(self) -> list["Model"]:
        """For each event, the model that has no other. Its labels have no prefix."""
        return [self]

    @property
    def prefixes(self) -> list[str]:
        """For each event, what begins its labels."""
        return [""]

    def split(self, parameters: Parameters) -> list[Parameters]:
        """Those of each model in ``alone``."""
        return [parameters]

    def place_of(self, event: str | None) -> int:
        """That of the event that a user names, which only a dict of formulas has."""
        if event is not None:
            raise ValueError(f"event={event!r} picks from a dict of formulas, but this fit has one formula.")
        return 0

    def columns_of(self, name: str) -> list[int]:
        """The places among the coefficients of one that a user names, or of a whole term."""
        return self.data.design.columns_of(name)

    def describe(self) -> str:
        """In words."""
        event = self.event
        parts = [f"{event.baseline.name} baseline", event.effects.meaning]
        if self.sharing.blocks() or not self.groups.terms:
            parts.append(self.frailty.describe())
        if event.routes.has_cure:
            parts.append("mixture cure")
        if self.groups.terms:
            parts.append("normal group effects")
        if self.delayed_entry:
            parts.append("delayed entry")
        return ", ".join(parts)

    def _named(self, parameters: Parameters, shift: Shift) -> dict[str, Array]:
        """With angles in the place of correlations."""
        event = self.event
        named = event.baseline.to_user(parameters.phi, shift)
        named["theta"] = parameters.theta
        by_role = {Role.COEFFICIENTS: parameters.beta, Role.LOADING: parameters.loadings}
        if parameters.groups is not None:
            by_role |= {Role.SPREADS: parameters.groups.sd, Role.CORRELATIONS: parameters.groups.angle}
        for role, values in by_role.items():
            if values is not None:
                named |= self.layout.of_role(role).split(values)
        return named

    def linked(self, parameters: Parameters) -> Array:
        """The user's parameters on their link scales, where they cannot overflow: values by the layout."""
        named = self._named(parameters, self.event.shift_to_zero(parameters.beta))
        linked = self.layout.join(named, (len(parameters),))
        cor = self.layout.places(Role.CORRELATIONS)
        linked[:, cor] = self.groups.correlations(linked[:, cor])
        return linked

    def reported(self, parameters: Parameters) -> Array:
        """The user's parameters: values by the layout."""
        return np.where(self.held, self.held_values, self.layout.unlink(self.linked(parameters)))

    def centred(self, parameters: Parameters) -> Array:
        """As ``linked``, but with the baseline of the average subject on the kernel's clock, and with angles."""
        return self.layout.join(self._named(parameters, Shift()), (len(parameters),))

    def _parameters(self, values: Array, shift: Shift) -> Parameters:
        """From values on their link scales, with angles. ``shift`` leads from the kernel's law to theirs."""
        count = len(values)
        named = self.layout.split(values)
        theta = np.array(named.get("theta", np.zeros(count)))
        groups = None
        if self.groups.terms:
            angles = values[:, self.layout.places(Role.CORRELATIONS)]
            groups = GroupValues(values[:, self.layout.places(Role.SPREADS)], angles, effects=np.zeros((count, 0)))
        if self.groups.integrated is not None:
            theta = self.groups.theta(named["sd"])
        beta = np.ascontiguousarray(values[:, self.layout.places(Role.COEFFICIENTS)])
        loadings = values[:, self.layout.places(Role.LOADING)]
        phi = self.event.baseline.from_user(named, count, shift)
        return Parameters(beta, phi, theta, groups, loadings if loadings.size else None)

    def from_centred(self, values: Array) -> Parameters:
        """The inverse of ``centred``."""
        return self._parameters(values, Shift())

    def from_reported(self, values: Array) -> Parameters:
        """The inverse of ``reported``."""
        linked = self.layout.link(values)
        cor = self.layout.places(Role.CORRELATIONS)
        linked[:, cor] = self.groups.angles(linked[:, cor])
        beta = linked[:, self.layout.places(Role.COEFFICIENTS)]
        return self._parameters(linked, self.event.shift_to_zero(beta))

    @cached_property
    def innermost(self) -> Array:
        """By row: its cluster or, if the rows have none, its level of the finest group term."""
        data = self.data
        if data.clustered or data.subject is not None or not self.groups.terms:
            return data.cluster
        return data.rows.in_groups.level_of(max(self.groups.terms, key=lambda term: term.n_levels))

    @cached_property
    def subjects(self) -> Subjects:
        """The rows linked into subjects."""
        data = self.data
        if data.named_subjects is not None:
            return data.named_subjects
        if data.outcome.start is None:
            return subjects.unlinked(data.outcome)
        cluster = data.cluster if data.clustered else None
        return subjects.by_time(data.outcome, cluster, data.rows.kinds(), self.delayed_entry)

    def link_subjects(self) -> Subjects:
        """The same, for an answer that counts subjects. It warns where the links are guesses."""
        linked = self.subjects
        if linked.unsettled.size:
            guess = "linked where they join end to start" if self.data.clustered else "counted as subjects"
            warn(
                f"The data do not show which (start, stop] rows are one subject's: see rows "
                f"{columns.few(self.data.frame.index[linked.unsettled])}. Rows are {guess}, which may be wrong. "
                "Fit with subject= naming a column that identifies each subject."
            )
        return linked

    def with_event(self, event: Event) -> "Model":
        """The same frailty, with another event in place of the only one."""
        return replace(self, events=(event,))

    def without_groups(self) -> "Model":
        """Without its group terms. An integrated one stays, as a log-normal frailty."""
        return self.with_event(replace(self.event, groups=Groups()))

    def with_data(self, data: SurvivalData) -> "Model":
        """The same parts, scales and default priors, on other data."""
        return self.with_event(replace(self.event, data=data))

    def written_out(self) -> "Model":
        """The model of the data that its counts stand for, for what must simulate each copy of a cluster."""
        data = self.data
        if (data.weights.given == 1).all():
            return self
        total = data.weights.given.sum()
        most = max(_MOST_WRITTEN_ROWS, len(data.cluster))
        if data.weights.kind != "counts" or total > most:
            warn(
                f"Simulating needs whole counts, of at most about {most:,} rows in all. Those of "
                f"'{data.weights.name}' are rounded to such, so the replicates vary more or less than they should."
            )
        repeats = whole_repeats(data.cluster_copies, most * data.cluster_copies.sum() / total)
        return self.with_data(data.written_out(repeats))

"""The clustered likelihood as a PyMC distribution, for a user's own model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import Assert
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import EffectsName
from bayesfrail.bayes.distributions.arguments import (
    ClusteredRVArguments,
    ClusteredRVSpec,
    observed_column_names,
    to_observed_matrix,
)
from bayesfrail.bayes.distributions.baseline_arguments import choose_baseline, kernel_parameters
from bayesfrail.bayes.distributions.cluster_dims import patch_log_likelihood_dims
from bayesfrail.bayes.distributions.clustered import ClusteredRV, factorize_labels
from bayesfrail.bayes.distributions.row_checks import prepare_custom_data
from bayesfrail.bayes.graphs import current_shape, current_value
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.registry import get_frailty
from bayesfrail.errors import DataError
from bayesfrail.likelihood.parametric import LikelihoodSpec
from bayesfrail.model.baselines import ParametricBaseline
from bayesfrail.model.frailty_structure import make_frailty_structure
from bayesfrail.ops.base import as_float64_tensor
from bayesfrail.simulate.schedule import ObservationSchedule

_NEVER = 1e300  # stands for each row's time where none is observed, so that it is after any start
_FIELD = "field"  # the second dimension, if the user names only the first


def _now(name: str, given: TensorLike) -> TensorLike:
    """The values of an input that may be a container."""
    return current_value(name, given) if isinstance(given, Variable) else given


def _vector(name: str, given: TensorLike, length: int, each: str) -> TensorVariable:
    """A scalar as a vector of length 1, or else a vector that must have the ``length``."""
    tensor = as_float64_tensor(given if isinstance(given, Variable) else np.asarray(given, float))
    shape = current_shape(tensor)
    if tensor.ndim > 1 or shape not in [None, (), (1,), (length,)]:
        raise DataError(f"{name} must be a scalar, or have a value for each of the {length:,} {each}; not {shape}.")
    return pt.atleast_1d(tensor)


@dataclass(frozen=True)
class _Rows:
    """The inputs that are data. Each is an array, or a tensor whose value may change."""

    observed: TensorLike | None
    cluster: TensorLike
    start: TensorLike | None
    weights: TensorLike | None
    interval: bool

    @cached_property
    def data(self) -> SurvivalData:
        """As they are now. Where nothing is observed, stand-ins let the other inputs be checked."""
        if self.interval and self.start is not None:
            raise ValueError("Interval-censored rows cannot have a start.")
        cluster = _now("cluster", self.cluster)
        observed = _now("observed", self.observed)
        if observed is None:
            stand_in = [0.0, _NEVER] if self.interval else [_NEVER, 1.0]
            observed = np.tile(np.array(stand_in), (np.size(cluster), 1))
        return prepare_custom_data(
            observed, cluster, _now("start", self.start), _now("weights", self.weights), self.interval
        )

    @property
    def by_label(self) -> bool:
        return isinstance(self.cluster, Variable)

    def by_row(self, name: str, given: TensorLike) -> TensorVariable:
        """One value for all the rows, or one for each."""
        return _vector(name, given, len(self.data.rows), "rows")

    def value(self) -> TensorLike | None:
        """What the model is to observe. A container is used as it stands, so it must need no cleaning."""
        if self.observed is None:
            return None
        cleaned = to_observed_matrix(self.data.response, self.interval)
        if not isinstance(self.observed, Variable):
            return cleaned
        if not np.allclose(current_value("observed", self.observed), cleaned):
            raise DataError("In a pm.Data, a status must be 0 or 1, and an interval's open end 0 or inf.")
        return self.observed

    def arguments(self) -> dict[str, TensorLike]:
        """Those of the variable that describe the rows."""
        found = {"cluster": self.cluster if self.by_label else self.data.cluster}
        if isinstance(self.start, Variable):
            found["start"] = self.by_row("start", self.start)
        elif self.start is not None:
            found["start"] = self.data.response.start
        if self.weights is not None:
            cluster = factorize_labels(self.cluster) if self.by_label else pt.as_tensor(self.data.cluster)
            weights = self.by_row("weights", self.weights)
            counts = pt.ones(cluster.max() + 1, "float64")[cluster].set(weights)
            found["counts"] = Assert("weights varies within a cluster.")(counts, pt.eq(counts[cluster], weights).all())
        return found

    def schedule(self, censoring: TensorLike | None, visits: TensorLike | None) -> dict[str, TensorLike]:
        """Those of the variable that say what is seen of a draw. Estimated censoring counts from each row's start."""
        if visits is not None and not self.interval:
            raise ValueError("visits belong to interval-censored data: pass interval=True.")
        seen = ObservationSchedule(np.array([np.inf]))
        if self.observed is not None:
            seen = ObservationSchedule.from_response(self.data.response, np.random.default_rng(0))
        follow_up = seen.censoring_time if seen.start is None else seen.censoring_time - seen.start
        found = {"censoring_time": follow_up if censoring is None else self.by_row("censoring", censoring)}
        if visits is not None:
            from_zero = pt.concatenate([np.zeros(1), pt.sort(as_float64_tensor(visits).ravel())])
            found |= {"visits": from_zero, "between_visits": np.ones(1)}
        elif seen.visits is not None:
            found |= {"visits": seen.visits, "between_visits": seen.is_interval_censored}
        elif self.interval:
            found |= {"visits": np.zeros(1), "between_visits": np.zeros(1)}
        return found


def _variable(
    observed: TensorLike | None,
    *,
    eta: TensorLike = 0.0,
    cluster: TensorLike,
    baseline: str = "weibull",
    parameters: Mapping[str, TensorLike],
    frailty: str = "gamma",
    theta: TensorLike | None = None,
    effects: EffectsName | None = None,
    delayed_entry: bool = False,
    start: TensorLike | None = None,
    censoring: TensorLike | None = None,
    interval: bool = False,
    visits: TensorLike | None = None,
    knots: KnotsArgument = None,
    end: float | None = None,
    weights: TensorLike | None = None,
) -> tuple[TensorVariable, _Rows]:
    """The random variable, and its rows."""
    sharing = make_frailty_structure(get_frailty(frailty), bool(delayed_entry))
    if theta is None and sharing.parameter_blocks():
        raise ValueError(f"The {frailty} frailty needs theta.")
    if interval and sharing.distribution.density_coefficients is None:
        raise ValueError(f"Interval censoring needs frailty='gamma', 'invgauss' or 'lognormal', not {frailty!r}.")
    rows = _Rows(observed, cluster, start, weights, bool(interval))
    data = rows.data
    sharing.check(data, ParametricBaseline)

    chosen, acting = choose_baseline(baseline, parameters, effects, knots, end, None if observed is None else data)
    phi = kernel_parameters(chosen, parameters)
    rows.by_row("Each of the baseline's parameters", phi[:, 0])
    arguments = ClusteredRVArguments(
        beta=np.zeros(0),
        phi=phi,
        theta=_vector("theta", 0.0 if theta is None else theta, len(data.cluster_labels), "clusters"),
        offset=rows.by_row("eta", eta),
        covariates=np.zeros((0, 1)),
        stratum=np.zeros(1, np.int64) if phi.type.shape[0] == 1 else pt.arange(phi.shape[0]),
        basis=chosen.distribution.basis,
        log_unit=np.zeros(()),
        **rows.arguments(),
        **rows.schedule(censoring, visits),
    )
    statement = ClusteredRVSpec(
        LikelihoodSpec(
            chosen.distribution,
            sharing.distribution,
            acting,
            sharing.delayed_entry,
            has_interval_censoring=rows.interval,
        ),
        chosen,
        is_cluster_by_label=rows.by_label,
        cluster_labels=None if rows.by_label else data.cluster_labels,
        is_censoring_estimated=censoring is None,
    )
    return ClusteredRV.make_variable(statement, arguments), rows


def _both_dims(model: pm.Model, name: str, dims: str | Sequence[str], rows: _Rows) -> tuple[str, str]:
    """The names of the rows and of the two columns, each of which the model is given if it lacks it."""
    named = [dims] if isinstance(dims, str) else list(dims)
    fields = observed_column_names(rows.interval)
    if len(named) == 1:
        is_free = _FIELD not in model.dim_lengths or model.coords[_FIELD] == tuple(fields)
        named.append(_FIELD if is_free else f"{name}_{_FIELD}")
    if len(named) != 2:
        raise ValueError(f"dims names the rows, or the rows and the two columns; got {dims!r}.")
    row, field = named

    if row not in model.dim_lengths:
        model.add_coord(row, length=rows.cluster.shape[0] if rows.by_label else len(rows.data.rows))
    if field not in model.dim_lengths:
        model.add_coord(field, fields)
    lengths = tuple(int(current_value(dim, model.dim_lengths[dim])) for dim in named)
    if lengths != (len(rows.data.rows), 2):
        raise ValueError(f"The variable is {len(rows.data.rows):,} rows by 2, but the dims {named} are {lengths}.")
    return row, field


class SharedFrailty(pm.Distribution):
    """Survival data in clusters, with the frailty integrated out.

    Its value has two columns. Its log-probability has one term for each cluster, in the sorted order of their labels,
    so LOO leaves out whole clusters. Draws have new frailties. Every ``tensor_like`` argument may be a ``pm.Data``,
    and the number of rows may change with them.

    Parameters
    ----------
    name : str
        Of the variable in the model.
    observed : tensor_like, optional
        Two columns: time, and 1 for an event or 0 for censoring. Without it the variable can only be drawn from.
    eta : tensor_like
        Each row's linear predictor, which may be any function of the model's variables.
    cluster : tensor_like
        Each row's cluster label. In a ``pm.Data`` the labels are numbers.
    baseline : str
        ``"piecewise"``, ``"spline"``, or one of the named laws.
    parameters : mapping
        The law's parameters by name, such as ``{"shape": shape, "scale": scale}``: each a scalar, or one for each row.
        A flexible baseline has one, ``rate``: a vector of heights, or a matrix with such a vector for each row.
    frailty : {"gamma", "invgauss", "lognormal", "pvf", "posstab", "none"}
        The law of the frailty.
    theta : tensor_like, optional
        The frailty's parameter: a scalar, or one for each cluster, in the sorted order of their labels.
    effects, delayed_entry
        As in ``fitfrail``.
    start : tensor_like, optional
        The time at which each row comes at risk.
    censoring : tensor_like, optional
        The times at which draws are censored; ``inf`` for none. By default each row's length of follow-up is estimated
        from the observed data as they are when the model is written. Another number of rows draws from those lengths.
    interval : bool
        Whether the two columns are instead the bounds on each event's time. They are equal for a time that is known;
        the lower is 0 under left censoring, and the upper ``inf`` under right censoring.
    visits : tensor_like, optional
        With ``interval``, the times at which every row of a draw is inspected. By default they are the observed bounds.
    knots : int or sequence of float, optional
        A flexible baseline's inner knots, or their number. By default there are as many as ``rate`` calls for, at
        quantiles of the event times. ``"piecewise"`` has one rate more than knots, and ``"spline"`` four more, or three
        under ``effects="aft"``.
    end : float, optional
        The time after which a spline is level. By default it is the last time observed.
    weights : tensor_like, optional
        By row, how many times its cluster counts.
    dims : str or sequence of str, optional
        The name of the rows' dimension, and perhaps of the columns'.

    Examples
    --------
    >>> import pymc as pm
    >>> import bayesfrail as bf
    >>> eyes = bf.load_dataset("retinopathy")
    >>> with pm.Model() as model:
    ...     sight = bf.SharedFrailty(
    ...         "sight",
    ...         eta=pm.Normal("effect") * pm.Data("trt", eyes["trt"]),
    ...         cluster=eyes["id"],
    ...         parameters={"shape": pm.LogNormal("shape"), "scale": pm.LogNormal("scale", 4, 2)},
    ...         theta=pm.Exponential("theta", 0.5),
    ...         observed=eyes[["time", "status"]],
    ...     )
    >>> model.observed_RVs
    [sight]
    """

    def __new__(
        cls, name: str, *, observed: TensorLike | None = None, dims: str | Sequence[str] | None = None, **options: Any
    ) -> TensorVariable:
        patch_log_likelihood_dims()
        model = pm.modelcontext(None)
        variable, rows = _variable(observed, **options)
        named = None if dims is None else _both_dims(model, name, dims, rows)
        return model.register_rv(variable, name, observed=rows.value(), dims=named)

    @classmethod
    def dist(cls, **options: Any) -> TensorVariable:
        """An unnamed variable, for ``pm.logp`` and ``pm.draw``.

        Parameters
        ----------
        **options
            The class's arguments, but for ``name``, ``observed`` and ``dims``. Without ``censoring``, no draw is
            censored.

        Returns
        -------
        TensorVariable
        """
        variable, _ = _variable(None, **options)
        return variable

"""The clustered likelihood as a PyMC distribution, for a user's own model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import Array, EffectsName
from bayesfrail.bayes.clustered import Arguments, ClusteredRV, as_columns
from bayesfrail.data.preparation import prepare
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import DataError
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import Shift, get_effects
from bayesfrail.laws.frailties import get_frailty
from bayesfrail.laws.lifetimes import get_lifetime
from bayesfrail.likelihood.baselines import ParametricBaseline
from bayesfrail.likelihood.parametric import Laws
from bayesfrail.likelihood.sharing import share
from bayesfrail.ops.base import floats
from bayesfrail.simulate.schedule import Schedule

_NEVER = 1e300  # the time of each row's event where none is observed, so that no draw is censored
_MOST_ROWS_NAMED = 5


def _phi(law: Baseline, parameters: Mapping[str, TensorLike]) -> TensorVariable:
    """For the one stratum."""
    names = [parameter.name for parameter in law.parameters]
    if sorted(parameters) != sorted(names) or any(floats(value).ndim for value in parameters.values()):
        raise ValueError(
            f"The parameters of {law.name} are the scalars {', '.join(names)}; what varies by row belongs in eta."
        )
    linked = [parameter.link.apply(floats(parameters[parameter.name]), pt) for parameter in law.parameters]
    return pt.stack(law.from_user(linked, Shift(), pt))[None]


def _checked(observed: ArrayLike | None, cluster: ArrayLike, start: ArrayLike | None) -> SurvivalData:
    """By the same checks as a formula's data, except that no row may be dropped."""
    labels = pd.Series(cluster).array
    if observed is None:
        observed = np.tile([_NEVER, 1.0], (len(labels), 1))
    if np.shape(observed) != (len(labels), 2):
        raise DataError(f"observed must have two columns, time and status, and {len(labels):,} rows as cluster has.")
    time, status = np.asarray(observed, float).T
    table = pd.DataFrame({"time": time, "status": status, "cluster": labels})
    if start is not None:
        table["start"] = np.asarray(start)
    for name, column in table.items():
        if column.hasnans:
            rows = np.flatnonzero(column.isna())[:_MOST_ROWS_NAMED].tolist()
            raise DataError(f"{name} is missing in rows {rows}. Drop them from every input.")
    response = "Surv(time, status)" if start is None else "Surv(start, time, status)"
    return prepare(f"{response} ~ cluster(cluster)", table)


def _variable(
    observed: ArrayLike | None,
    *,
    eta: TensorLike = 0.0,
    cluster: ArrayLike,
    baseline: str = "weibull",
    parameters: Mapping[str, TensorLike],
    frailty: str = "gamma",
    theta: TensorLike | None = None,
    effects: EffectsName | None = None,
    delayed_entry: bool = False,
    start: ArrayLike | None = None,
    censoring: ArrayLike | None = None,
) -> tuple[TensorVariable, Array]:
    """The random variable, and the observed matrix once it is checked."""
    law = get_lifetime(baseline, "baseline")
    sharing = share(get_frailty(frailty), bool(delayed_entry))
    phi = _phi(law, parameters)
    if theta is None and sharing.blocks():
        raise ValueError(f"The {frailty} frailty needs theta.")
    data = _checked(observed, cluster, start)
    sharing.check(data, ParametricBaseline)

    rows = len(data.rows)
    if censoring is None:
        censoring = Schedule.of(data.outcome, np.random.default_rng(0)).limit
    arguments = Arguments(
        beta=np.zeros(0),
        phi=phi,
        theta=floats(0.0 if theta is None else theta),
        offset=floats(eta) + np.zeros(rows),
        covariates=np.zeros((0, rows)),
        cluster=data.cluster,
        stratum=data.rows.stratum,
        basis=law.basis,
        log_unit=floats(0.0),
        censoring_time=np.full(rows, np.asarray(censoring), float),
    )
    if data.outcome.start is not None:
        arguments = arguments._replace(start=data.outcome.start)
    acting = get_effects(effects) if effects else law.effects
    laws = Laws(law, sharing.law, acting, sharing.delayed_entry, has_intervals=False)
    return ClusteredRV.make(laws, arguments), as_columns(data.outcome)


class SharedFrailty(pm.Distribution):
    """Right-censored survival data in clusters, with the frailty integrated out.

    Its log-probability has one term for each cluster, in the sorted order of their labels, so LOO leaves out whole
    clusters. Draws have new frailties.

    Parameters
    ----------
    name : str
        Of the variable in the model.
    observed : array_like
        Two columns: time, and 1 for an event or 0 for censoring.
    eta : tensor_like
        Each row's linear predictor, which may be any function of the model's variables.
    cluster : array_like
        Each row's cluster label.
    baseline : str
        One of the named laws.
    parameters : mapping
        The law's scalar parameters by name, such as ``{"shape": shape, "scale": scale}``.
    frailty : {"gamma", "invgauss", "lognormal", "pvf", "posstab", "none"}
        The law of the frailty.
    theta : tensor_like, optional
        The frailty's parameter, a scalar.
    effects, delayed_entry
        As in ``fitfrail``.
    start : array_like, optional
        The time at which each row comes at risk.
    censoring : array_like, optional
        The times at which draws are censored. By default they are estimated from the observed data.
    dims : sequence of str, optional
        The names of the observed matrix's two dimensions.
    """

    def __new__(
        cls, name: str, *, observed: ArrayLike, dims: Sequence[str] | None = None, **options: Any
    ) -> TensorVariable:
        variable, checked = _variable(observed, **options)
        return pm.modelcontext(None).register_rv(variable, name, observed=checked, dims=dims)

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

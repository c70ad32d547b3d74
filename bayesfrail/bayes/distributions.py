"""PyMC distributions for a user's own model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesfrail._types import Array, Tensor
from bayesfrail.bayes.random import ClusteredRV, Laws, as_columns
from bayesfrail.data.preparation import prepare
from bayesfrail.errors import DataError, choose
from bayesfrail.laws.effects import Shift
from bayesfrail.laws.frailties import NO_FRAILTY, get_frailty
from bayesfrail.laws.lifetimes import get_lifetime
from bayesfrail.likelihood.baselines import ParametricBaseline
from bayesfrail.likelihood.specify import check_response
from bayesfrail.ops.base import floats
from bayesfrail.simulate.schedule import Schedule


class SharedFrailty(pm.Distribution):
    """Right-censored survival data in clusters, with the frailty integrated out.

    Its log-probability has one term for each cluster, in the sorted order of their labels, so LOO leaves out whole
    clusters. Draws have new frailties.

    Parameters
    ----------
    name : str
    eta : tensor_like
        Each row's linear predictor, which may be any function of the model's variables.
    cluster : array_like
        Each row's cluster label.
    baseline : str
        One of the ten named laws.
    parameters : mapping
        The law's scalar parameters by name, such as ``{"shape": shape, "scale": scale}``.
    frailty, theta, effects, delayed_entry
        As in ``fitbayes``.
    start : array_like, optional
        The time at which each row comes at risk.
    censoring : array_like, optional
        The times at which draws are censored. By default they are estimated from the observed data.
    observed : array_like
        Two columns: time, and 1 for an event or 0 for censoring.
    """

    def __new__(cls, name: str, *, observed: Any, dims: Any = None, **options: Any) -> Tensor:
        rv, checked = cls._make(observed, **options)
        return pm.modelcontext(None).register_rv(rv, name, observed=checked, dims=dims)

    @classmethod
    def dist(cls, **options: Any) -> Tensor:
        """The unnamed variable, for ``pm.logp`` and ``pm.draw``."""
        return cls._make(None, **options)[0]

    @staticmethod
    def _make(
        observed: Any, *, eta: Tensor = 0.0, cluster: Any, baseline: str = "weibull", parameters: Mapping[str, Tensor],
        frailty: str = "gamma", theta: Tensor = None, effects: str | None = None, delayed_entry: bool = False,
        start: Any = None, censoring: Any = None,
    ) -> tuple[Tensor, Array]:  # fmt: skip
        law, shared, rows = get_lifetime(baseline, "baseline"), get_frailty(frailty), len(cluster)
        names = [p.name for p in law.parameters]
        if sorted(parameters) != sorted(names) or any(floats(x).ndim for x in parameters.values()):
            raise ValueError(
                f"The parameters of {law.name} are the scalars {', '.join(names)}; what varies by row belongs in eta."
            )
        if theta is None and shared is not NO_FRAILTY:
            raise ValueError(f"The {frailty} frailty needs theta.")
        if observed is not None and np.shape(observed) != (rows, 2):
            raise DataError(f"observed must have two columns, time and status, and {rows:,} rows as cluster has.")
        time, status = (np.full(rows, 1e300), np.ones(rows)) if observed is None else np.asarray(observed, float).T
        table = pd.DataFrame(
            {
                "time": time,
                "status": status,
                "cluster": pd.Series(cluster).array,
                "start": np.asarray(0 if start is None else start),
            }
        )
        for name, column in table.items():
            if column.hasnans:
                raise DataError(
                    f"{name} is missing in rows {np.flatnonzero(column.isna())[:5].tolist()}. "
                    "Drop them from every input."
                )
        data = prepare(f"Surv({'' if start is None else 'start, '}time, status) ~ cluster(cluster)", table)
        check_response(data, ParametricBaseline, shared, delayed_entry)
        limit = (
            Schedule.of(data.outcome, np.random.default_rng(0)).limit
            if censoring is None
            else np.full(rows, np.asarray(censoring), float)
        )
        phi = pt.stack(
            law.from_user([p.link.apply(floats(parameters[p.name]), pt) for p in law.parameters], Shift(), pt)
        )
        aft = choose("effects", effects or law.effects.name, ["ph", "aft"]) == "aft"
        form = np.zeros(1)
        none = np.zeros(0)
        rv = ClusteredRV.make(
            Laws(law, shared, False, aft, bool(delayed_entry)),
            none,
            phi[None],
            floats(0.0 if theta is None else theta),
            floats(eta) + np.zeros(rows),
            np.zeros((0, rows)),
            data.cluster,
            data.rows.stratum,
            form,
            none if start is None else data.outcome.start,
            limit,
            none,
            none,
            none,
        )
        return rv, as_columns(data.outcome)

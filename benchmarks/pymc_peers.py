"""The Weibull-gamma model as PyMC users write it today, and the stock generalized gamma log survival."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from workload import COVARIATES


def model(data, latent: bool) -> pm.Model:
    """With a latent frailty for each pair, or with the gamma frailty integrated out by hand. Time is centred.

    If the data have centres, their effects are centred too, which suits the many events that each has.
    """
    pair, status = data["id"].to_numpy(), data["status"].to_numpy()
    log_time, events = np.log(data["time"].to_numpy()), np.bincount(pair, status)
    with pm.Model() as result:
        beta, shape, theta = pm.Normal("beta", 0, 2.5, shape=3), pm.LogNormal("shape"), pm.Exponential("theta", 0.5)
        log_cumhaz = (
            shape * (log_time - log_time.mean() - pm.Normal("location", 0, 3)) + data[COVARIATES].to_numpy() @ beta
        )
        if "centre" in data:
            centre = data["centre"].to_numpy()
            log_cumhaz += pm.Normal("of_centre", 0, pm.Exponential("sd", 1), shape=int(centre.max()) + 1)[centre]
        s = pt.zeros(len(events))[pair].inc(pt.exp(log_cumhaz))
        if latent:
            w = pm.Gamma("w", 1 / theta, 1 / theta, shape=len(events))
            shared = events * pt.log(w) - w * s
        else:
            shared = (
                pt.gammaln(1 / theta + events)
                - pt.gammaln(1 / theta)
                + events * pt.log(theta)
                - (1 / theta + events) * pt.log1p(theta * s)
            )
        pm.Potential("loglik", pt.sum(status * (log_cumhaz + pt.log(shape))) + shared.sum())
    return result


def shared_frailty_model(data, in_containers: bool) -> pm.Model:
    """The formula's model, written round ``SharedFrailty``, with its data in ``pm.Data`` or as plain arrays."""
    from bayesfrail import SharedFrailty

    def given(name, columns):
        return pm.Data(name, data[columns].to_numpy()) if in_containers else data[columns].to_numpy()

    with pm.Model(coords={"covariate": COVARIATES}) as result:
        SharedFrailty(
            "outcome",
            eta=given("X", COVARIATES) @ pm.Normal("beta", 0, 2.5, dims="covariate"),
            cluster=given("id", "id"),
            parameters={"shape": pm.LogNormal("shape"), "scale": pm.LogNormal("scale", 4, 2)},
            theta=pm.Exponential("theta", 0.5),
            observed=given("observed", ["time", "status"]),
        )
    return result


def joint_model(data) -> pm.Model:
    """Recurrences and death, with a latent gamma frailty for each patient. Time is centred."""
    patient = data["id"].to_numpy()
    origin = np.log(data["stop"]).mean()
    log_stop = np.log(data["stop"].to_numpy()) - origin
    is_later = data["start"].to_numpy() > 0
    log_start = np.log(data["start"].to_numpy(), where=is_later, out=np.zeros(len(data))) - origin
    with pm.Model() as result:
        beta = pm.Normal("beta", 0, 2.5, shape=(2, 3))
        shape = pm.LogNormal("shape", shape=2)
        location = pm.Normal("location", 0, 3, shape=2)
        theta = pm.Exponential("theta", 0.5)
        loadings = [1.0, pm.Normal("loading", 0, 1.5)]
        log_w = pt.log(pm.Gamma("w", 1 / theta, 1 / theta, shape=int(patient.max()) + 1))[patient]
        for k, name in enumerate(["event", "death"]):
            level = data[COVARIATES].to_numpy() @ beta[k] + loadings[k] * log_w - shape[k] * location[k]
            at_stop = level + shape[k] * log_stop
            cumhaz = pt.exp(at_stop) - is_later * pt.exp(level + shape[k] * log_start)
            pm.Potential(name, pt.sum(data[name].to_numpy() * (at_stop + pt.log(shape[k])) - cumhaz))
    return result


def log_survival(ours: bool):
    """A compiled function of ``w`` and ``Q``: the summed log survival and its gradient."""
    from bayesfrail import ops

    w, Q = pt.dvector(), pt.dscalar()
    total = (ops.gengamma_logsf(w, Q) if ours else pt.log(pt.gammaincc(Q**-2, pt.exp(Q * w) / Q**2))).sum()
    return pytensor.function([w, Q], [total, *pytensor.grad(total, [w, Q])], mode="NUMBA")

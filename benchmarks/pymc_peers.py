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


def log_survival(ours: bool):
    """A compiled function of ``w`` and ``Q``: the summed log survival and its gradient."""
    from bayesfrail import ops

    w, Q = pt.dvector(), pt.dscalar()
    total = (ops.gengamma_logsf(w, Q) if ours else pt.log(pt.gammaincc(Q**-2, pt.exp(Q * w) / Q**2))).sum()
    return pytensor.function([w, Q], [total, *pytensor.grad(total, [w, Q])], mode="NUMBA")

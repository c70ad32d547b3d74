"""A Weibull model of several events by brute force: a fine grid over the log frailty, and SciPy's quadrature."""

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

V = np.linspace(-45, 7, 2081)


def log_weights(frailty, theta):
    w = np.exp(V)
    laws = {
        "gamma": stats.gamma(1 / theta, scale=theta),
        "invgauss": stats.invgauss(theta, scale=1 / theta),
        "lognormal": stats.lognorm(np.sqrt(theta)),
    }
    return laws[frailty].logpdf(w) + V + np.log(V[1] - V[0])


class Oracle:
    """From a summary's estimates, for events whose covariate is ``x``. The last event ends follow-up, or all do."""

    def __init__(self, values, names, frailty="gamma", recurrent=()):
        self.values = dict(values)
        self.names = list(names)
        self.ends = [name not in recurrent for name in names]
        self.loadings = [self.values.get(f"{name}::loading", 1.0) for name in names]
        has_frailty = "theta" in self.values
        self.v = V if has_frailty else np.zeros(1)
        self.prior = log_weights(frailty, self.values["theta"]) if has_frailty else np.zeros(1)

    def cumhaz(self, name, x, t):
        risk = np.exp(self.values[f"{name}::beta[x]"] * x)
        return risk * (t / self.values[f"{name}::scale"]) ** self.values[f"{name}::shape"]

    def hazard(self, name, x, t):
        return self.cumhaz(name, x, t) * self.values[f"{name}::shape"] / t

    def given(self, rows, statuses, time="stop", start="start"):
        """At each node, the log-likelihood of one cluster's rows."""
        total = np.zeros(len(self.v))
        x = rows["x"].to_numpy()
        stop = rows[time].to_numpy()
        entry = rows[start].to_numpy() if start in rows else 0 * stop
        for name, loading, status in zip(self.names, self.loadings, statuses):
            happened = rows.eval(status).to_numpy(bool)
            exposure = np.sum(self.cumhaz(name, x, stop) - self.cumhaz(name, x, entry))
            total += np.log(self.hazard(name, x, stop)[happened]).sum() + happened.sum() * loading * self.v
            total -= exposure * np.exp(loading * self.v)
        return total

    def terms(self, data, cluster, statuses, **columns):
        each = {
            key: special.logsumexp(self.prior + self.given(rows, statuses, **columns))
            for key, rows in data.groupby(cluster)
        }
        return pd.Series(each)

    def log_free(self, x, since, t):
        ending = [pair for pair, ends in zip(zip(self.names, self.loadings), self.ends) if ends]
        return -sum(np.exp(a * self.v) * (self.cumhaz(name, x, t) - self.cumhaz(name, x, since)) for name, a in ending)

    def _weights(self, x, start, shown, seen):
        return special.softmax(self.prior + shown + self.log_free(x, seen, start))

    def survival(self, x, t, start=0.0, shown=0.0, seen=0.0):
        return self._weights(x, start, shown, seen) @ np.exp(self.log_free(x, start, t))

    def density(self, name, x, t, start=0.0, shown=0.0, seen=0.0):
        multiplier = np.exp(self.loadings[self.names.index(name)] * self.v + self.log_free(x, start, t))
        return self.hazard(name, x, t) * (self._weights(x, start, shown, seen) @ multiplier)

    def incidence(self, name, x, t, start=0.0, **known):
        return integrate.quad(lambda u: self.density(name, x, u, start, **known), start, t, epsrel=1e-9)[0]

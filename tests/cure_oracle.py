"""A Weibull mixture cure model with a shared frailty, written out plainly from a summary's parameters."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesfrail as bf

TRUTH = {"beta[x]": 0.5, "shape": 1.5, "scale": 2.5, "cure": 0.3, "beta_cure[z]": 0.6, "theta": 0.5}
RIGHT = "x + cluster(id); cure ~ z"
FORMULA = f"Surv(time, status) ~ {RIGHT}"

_V = np.linspace(-70, 12, 4101)


def design(sizes, seed=0):
    """Clusters of these sizes, with their rows shuffled."""
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return pd.DataFrame({"id": cluster, "x": rng.normal(size=len(cluster)), "z": rng.integers(2, size=len(cluster))})


def families(sizes=(1, 2, 3, 5, 9, 20) * 12, seed=0, **truth):
    """Data that are followed for long enough to show a cure."""
    return bf.gendata(FORMULA, design(sizes, seed), TRUTH | truth, censoring=stats.uniform(1, 14), seed=seed)


@lru_cache
def _frailty_grid(frailty, theta):
    """Return frailties that are evenly spaced in their logs, and the probability that each stands for."""
    w = np.exp(_V)
    if frailty == "gamma":
        density = stats.gamma.pdf(w, 1 / theta, scale=theta)
    elif frailty == "invgauss":
        density = stats.invgauss.pdf(w, theta, scale=1 / theta)
    else:
        density = stats.lognorm.pdf(w, np.sqrt(theta))
    return w, density * w * (_V[1] - _V[0])


@dataclass
class Oracle:
    """Under one value of the parameters, by their labels. Arrays are rows by the nodes of a frailty."""

    named: dict
    law: str = "gamma"
    effects: str = "ph"

    def frailty(self):
        """Return the quadrature nodes of the frailty, and their probabilities."""
        if self.law == "none":
            return np.ones(1), np.ones(1)
        return _frailty_grid(self.law, float(self.named["theta"]))

    def cure(self, rows):
        return special.expit(special.logit(self.named["cure"]) + self.named["beta_cure[z]"] * np.array(rows["z"]))

    def cumhaz(self, rows, time):
        shape = self.named["shape"]
        predictor = self.named["beta[x]"] * np.array(rows["x"])
        log_ratio = predictor if self.effects == "ph" else -shape * predictor
        return (np.array(time) / self.named["scale"]) ** shape * np.exp(log_ratio)

    def survival(self, rows, time):
        w, _ = self.frailty()
        cure = self.cure(rows)[:, None]
        return cure + (1 - cure) * np.exp(-np.outer(self.cumhaz(rows, time), w))

    def density(self, rows, time):
        w, _ = self.frailty()
        load = np.outer(self.cumhaz(rows, time), w)
        return ((1 - self.cure(rows)) * self.named["shape"] / np.array(time))[:, None] * load * np.exp(-load)

    def factors(self, rows):
        if "upper" not in rows:
            failed = np.array(rows["status"], bool)[:, None]
            return np.where(failed, self.density(rows, rows["time"]), self.survival(rows, rows["time"]))
        after = np.where(np.isinf(rows["upper"].to_numpy())[:, None], 0, self.survival(rows, rows["upper"]))
        return self.survival(rows, rows["lower"]) - after

    def given(self, rows):
        """The chances of the frailty's nodes, given one cluster's rows."""
        joint = self.frailty()[1] * self.factors(rows).prod(axis=0)
        return joint / joint.sum()

    def terms(self, data):
        """The clusters' log-likelihoods."""
        _, chances = self.frailty()
        terms = []
        for _, rows in data.groupby("id"):
            at_entry = chances @ self.survival(rows, rows["entry"]).prod(axis=0) if "entry" in rows else 1
            terms.append(np.log(chances @ self.factors(rows).prod(axis=0) / at_entry))
        return np.array(terms)

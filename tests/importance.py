"""A posterior by importance sampling, for the models of oracles.py. It takes nothing from the fit that it checks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

DEGREES_OF_FREEDOM = 5  # of the proposal, whose tails must be heavier than the posterior's
PILOT_DRAWS = 2000
DRAWS = 15_000
BATCH = 250  # draws evaluated together


@dataclass
class WeightedSample:
    values: pd.DataFrame
    weights: np.ndarray  # these sum to 1

    @property
    def effective_size(self):
        return 1 / np.sum(self.weights**2)

    def mean(self, x):
        return self.weights @ x

    def variance(self, x):
        return self.mean((x - self.mean(x)) ** 2)

    def squared_error(self, x):
        """The Monte Carlo variance of ``mean(x)``."""
        return np.sum((self.weights * (x - self.mean(x))) ** 2)

    def quantile(self, x, share):
        return np.quantile(x, share, weights=self.weights, method="inverted_cdf")


def constrain(prior, z):
    """Map the real line to the prior's support. Returns the values and the log of the map's slope."""
    low, high = prior.support()
    if low == -np.inf:
        return z, 0.0
    if high == np.inf:
        return low + np.exp(z), z
    log_slope = np.log(high - low) + special.log_expit(z) + special.log_expit(-z)
    return low + (high - low) * special.expit(z), log_slope


def parameters(model, points):
    """The model's parameters at unconstrained points, and the log prior density of those points."""
    values = {}
    log_prior = 0.0
    for (name, prior), z in zip(model.priors.items(), points.T):
        value, log_slope = constrain(prior, z)
        values[name] = value[:, None]
        log_prior += prior.logpdf(value) + log_slope
    return values, log_prior


def log_posterior(model, points):
    values, log_prior = parameters(model, points)
    total = log_prior + model.loglik(values)
    return np.where(np.isfinite(total), total, -np.inf)  # the formulas overflow far out, where there is no mass


def normal_approximation(model):
    """The mode, and the inverse of the curvature there."""
    size = len(model.priors)

    def loss_and_gradient(point, step=1e-5):
        steps = step * np.eye(size)
        losses = -log_posterior(model, np.vstack([point, point + steps, point - steps]))
        above, below = losses[1:].reshape(2, size)
        return losses[0], (above - below) / (2 * step)

    start = np.full(size, 0.1)  # not 0, where the generalized gamma's formula divides by Q
    start[list(model.priors).index("location")] = model.priors["location"].mean()
    mode = optimize.minimize(loss_and_gradient, start, jac=True, tol=1e-3).x
    curvature = optimize.approx_fprime(mode, lambda point: loss_and_gradient(point)[1], 1e-3)
    return mode, np.linalg.inv((curvature + curvature.T) / 2)


def weighted_points(model, centre, covariance, count, rng):
    proposal = stats.multivariate_t(centre, covariance, df=DEGREES_OF_FREEDOM)
    points = proposal.rvs(count, random_state=rng)
    log_density = np.concatenate([log_posterior(model, batch) for batch in np.split(points, count // BATCH)])
    weights = special.softmax(log_density - proposal.logpdf(points))
    return points[weights > 0], weights[weights > 0]


@np.errstate(all="ignore")
def sample(model):
    """Draw from a Student t at the mode, and then from one with the moments that those draws estimate."""
    rng = np.random.default_rng(0)
    points, weights = weighted_points(model, *normal_approximation(model), PILOT_DRAWS, rng)
    covariance = np.cov(points.T, aweights=weights)
    points, weights = weighted_points(model, weights @ points, covariance, DRAWS, rng)
    values, _ = parameters(model, points)
    return WeightedSample(model.reported(values), weights)

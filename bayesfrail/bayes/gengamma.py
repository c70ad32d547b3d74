"""The generalized gamma distribution, for a user's own model."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Variable
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._compat import draw_seed
from bayesfrail._internals import implicit_size_from_params, normalize_rng_param, normalize_size_param
from bayesfrail._types import Array
from bayesfrail.bayes.simulate_op import Simulate
from bayesfrail.laws.effects import AFT
from bayesfrail.laws.lifetimes import LIFETIMES
from bayesfrail.ops.base import floats
from bayesfrail.ops.functions import gengamma_logpdf, gengamma_logsf
from bayesfrail.simulate.population import Population


def _draw(rng: np.random.Generator, mu: Array, sigma: Array, Q: Array) -> Array:
    """Each distinct pair of shapes is a stratum, and ``mu`` a predictor that moves its clock."""
    if not (sigma > 0).all():
        raise ValueError("sigma must be positive.")
    pairs, stratum = np.unique(np.log(sigma) + 1j * Q, return_inverse=True)
    phi = np.column_stack([np.zeros(len(pairs)), pairs.real, pairs.imag])
    population = Population(LIFETIMES["gengamma"], phi, stratum, mu, AFT, log_unit=0.0)
    return population.failures(np.ones(len(mu)), None, rng)


class GeneralizedGammaRV(SymbolicRandomVariable):
    """The op of the distribution's random variables."""

    name = "generalized_gamma"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GeneralizedGamma", "\\operatorname{GeneralizedGamma}")

    @classmethod
    def rv_op(
        cls,
        mu: TensorLike,
        sigma: TensorLike,
        Q: TensorLike,
        *,
        rng: Variable | None = None,
        size: TensorLike | None = None,
    ) -> TensorVariable:
        """A new random variable, as PyMC asks for one.

        Parameters
        ----------
        mu, sigma, Q : tensor_like
            The distribution's parameters.
        rng : symbolic generator, optional
            By default, a new one.
        size : tensor_like, optional
            By default, the shape to which the parameters broadcast.

        Returns
        -------
        TensorVariable
        """
        parameters = [floats(mu), floats(sigma), floats(Q)]
        rng = normalize_rng_param(rng)
        shape = normalize_size_param(size)
        if rv_size_is_none(shape):
            shape = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)

        inner_rng = rng.type()
        inner_shape = shape.type()
        inner = [parameter.type() for parameter in parameters]
        next_rng, seed = draw_seed(inner_rng)
        flat = [pt.broadcast_to(parameter, tuple(inner_shape)).ravel() for parameter in inner]
        draws = Simulate(_draw, 1)(seed, *flat).reshape(tuple(inner_shape))
        draws = pt.specify_shape(draws, pt.empty(shape).type.shape)
        op = cls(inputs=[inner_rng, inner_shape, *inner], outputs=[next_rng, draws])
        return op(rng, shape, *parameters)


def _log_time(value: TensorVariable) -> TensorVariable:
    """Kept finite outside the support, so that gradients are too."""
    return pt.log(pt.switch((value > 0) & (value < np.inf), floats(value), 1.0))


def _with_limits(
    value: TensorVariable, inside: TensorVariable, sigma: TensorVariable, *, at_zero: float, at_infinity: float
) -> TensorVariable:
    positive = pt.switch(value < np.inf, inside, at_infinity)
    return check_parameters(pt.switch(value > 0, positive, at_zero), sigma > 0, msg="sigma > 0")


class GeneralizedGamma(PositiveContinuous):
    """Prentice's generalized gamma distribution: ``log T = mu + sigma W``, where ``Q`` shapes ``W``.

    It is the Weibull at ``Q = 1``, the log-normal at ``Q = 0`` and the gamma at ``Q = sigma``. Both tails are exact
    far out, so it can be used in ``pm.Censored``.

    Parameters
    ----------
    name : str
        Of the variable in the model.
    mu, sigma, Q : tensor_like
        As in R's flexsurv; ``sigma`` is positive.
    **kwargs
        As for any PyMC distribution, such as ``observed``, ``shape`` and ``dims``.

    References
    ----------
    Prentice (1974), Biometrika 61, 539-544.
    """

    rv_type = GeneralizedGammaRV
    rv_op = GeneralizedGammaRV.rv_op

    @classmethod
    def dist(
        cls, mu: TensorLike = 0.0, sigma: TensorLike = 1.0, Q: TensorLike = 0.0, **kwargs: object
    ) -> TensorVariable:
        """An unnamed variable, for ``pm.Censored``, ``pm.logp`` and ``pm.draw``.

        Parameters
        ----------
        mu, sigma, Q : tensor_like
            As for the class.
        **kwargs
            Such as ``shape``.

        Returns
        -------
        TensorVariable
        """
        return super().dist([mu, sigma, Q], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, mu: TensorVariable, sigma: TensorVariable, Q: TensorVariable
    ) -> TensorVariable:
        """Where PyMC starts a chain: at ``exp(mu)``.

        Parameters
        ----------
        rv, size : TensorVariable
            The variable and its size.
        mu, sigma, Q : TensorVariable
            The distribution's parameters.

        Returns
        -------
        TensorVariable
        """
        mu, _, _ = pt.broadcast_arrays(mu, sigma, Q)
        return pt.exp(mu) if rv_size_is_none(size) else pt.full(size, pt.exp(mu))

    def logp(value: TensorVariable, mu: TensorVariable, sigma: TensorVariable, Q: TensorVariable) -> TensorVariable:
        """The log density, which ``pm.logp`` calls.

        Parameters
        ----------
        value, mu, sigma, Q : TensorVariable
            The times, and the distribution's parameters.

        Returns
        -------
        TensorVariable
        """
        log_time = _log_time(value)
        inside = gengamma_logpdf((log_time - mu) / sigma, Q) - pt.log(sigma) - log_time
        return _with_limits(value, inside, sigma, at_zero=-np.inf, at_infinity=-np.inf)

    def logcdf(value: TensorVariable, mu: TensorVariable, sigma: TensorVariable, Q: TensorVariable) -> TensorVariable:
        """The log distribution function, which ``pm.logcdf`` calls.

        Parameters
        ----------
        value, mu, sigma, Q : TensorVariable
            The times, and the distribution's parameters.

        Returns
        -------
        TensorVariable
        """
        inside = gengamma_logsf((mu - _log_time(value)) / sigma, -Q)
        return _with_limits(value, inside, sigma, at_zero=-np.inf, at_infinity=0.0)

    def logccdf(value: TensorVariable, mu: TensorVariable, sigma: TensorVariable, Q: TensorVariable) -> TensorVariable:
        """The log survival function, which ``pm.logccdf`` calls.

        Parameters
        ----------
        value, mu, sigma, Q : TensorVariable
            The times, and the distribution's parameters.

        Returns
        -------
        TensorVariable
        """
        inside = gengamma_logsf((_log_time(value) - mu) / sigma, Q)
        return _with_limits(value, inside, sigma, at_zero=0.0, at_infinity=-np.inf)

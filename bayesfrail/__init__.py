"""Survival analysis of clustered data, by NUTS and by maximum likelihood.

The names in ``__all__`` are the public interface; every other module is internal. They load on first use, so that
``import bayesfrail`` is quick and maximum likelihood never imports PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# The public names that each module defines.
_NAMES_BY_MODULE = {
    "bayes.api": ["build_model", "fitbayes"],
    "bayes.model.containers": ["set_data"],
    "bayes.custom.api": ["from_pymc"],
    "bayes.sbc.api": ["sbc"],
    "bayes.distributions.gengamma": ["GeneralizedGamma"],
    "bayes.distributions.shared_frailty": ["SharedFrailty"],
    "bayes.fit": ["BayesFit"],
    "classical.estimators": ["kaplan_meier", "nelson_aalen"],
    "classical.incidence": ["cumulative_incidence"],
    "classical.logrank": ["logrank"],
    "io.read_table": ["read_table"],
    "datasets": ["load_dataset"],
    "errors": ["ConvergenceWarning", "DataError", "DataWarning"],
    "distributions.frozen_lifetime": ["lifetime"],
    "distributions.frozen_frailty": ["frailty_law"],
    "distributions.residual_life": ["residlife"],
    "loading": ["load"],
    "ml.api": ["fitfrail"],
    "ml.fit": ["MLFit"],
    "ml.simulation_study": ["simfrail"],
    "pooling.api": ["pool"],
    "pooling.fit": ["PooledFit"],
    "results.compare.api": ["compare", "lrtest"],
    "results.plots.estimates": ["plot_frailty_laws"],
    "simulate.gendata": ["gendata"],
    "simulate.genfrail": ["genfrail"],
    "simulate.sizes": ["truncated_poisson", "truncated_zeta"],
}
_MODULE_BY_NAME = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = [
    "BayesFit",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "GeneralizedGamma",
    "MLFit",
    "PooledFit",
    "SharedFrailty",
    "build_model",
    "compare",
    "cumulative_incidence",
    "fitbayes",
    "fitfrail",
    "frailty_law",
    "from_pymc",
    "gendata",
    "genfrail",
    "kaplan_meier",
    "lifetime",
    "load",
    "load_dataset",
    "logrank",
    "lrtest",
    "nelson_aalen",
    "ops",
    "plot_frailty_laws",
    "pool",
    "read_table",
    "residlife",
    "sbc",
    "set_data",
    "simfrail",
    "truncated_poisson",
    "truncated_zeta",
]

if TYPE_CHECKING:  # editors and type checkers cannot follow __getattr__
    from bayesfrail import ops
    from bayesfrail.bayes.api import build_model, fitbayes
    from bayesfrail.bayes.custom.api import from_pymc
    from bayesfrail.bayes.distributions.gengamma import GeneralizedGamma
    from bayesfrail.bayes.distributions.shared_frailty import SharedFrailty
    from bayesfrail.bayes.fit import BayesFit
    from bayesfrail.bayes.model.containers import set_data
    from bayesfrail.bayes.sbc.api import sbc
    from bayesfrail.classical.estimators import kaplan_meier, nelson_aalen
    from bayesfrail.classical.incidence import cumulative_incidence
    from bayesfrail.classical.logrank import logrank
    from bayesfrail.datasets import load_dataset
    from bayesfrail.distributions.frozen_frailty import frailty_law
    from bayesfrail.distributions.frozen_lifetime import lifetime
    from bayesfrail.distributions.residual_life import residlife
    from bayesfrail.errors import ConvergenceWarning, DataError, DataWarning
    from bayesfrail.io.read_table import read_table
    from bayesfrail.loading import load
    from bayesfrail.ml.api import fitfrail
    from bayesfrail.ml.fit import MLFit
    from bayesfrail.ml.simulation_study import simfrail
    from bayesfrail.pooling.api import pool
    from bayesfrail.pooling.fit import PooledFit
    from bayesfrail.results.compare.api import compare, lrtest
    from bayesfrail.results.plots.estimates import plot_frailty_laws
    from bayesfrail.simulate.gendata import gendata
    from bayesfrail.simulate.genfrail import genfrail
    from bayesfrail.simulate.sizes import truncated_poisson, truncated_zeta


def __getattr__(name: str) -> object:
    """Import a public name when it is first used."""
    if name == "ops":
        return import_module("bayesfrail.ops")
    if name in _MODULE_BY_NAME:
        module = import_module(f"bayesfrail.{_MODULE_BY_NAME[name]}")
        return getattr(module, name)
    raise AttributeError(f"module 'bayesfrail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

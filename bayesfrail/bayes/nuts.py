"""Handing a density to a NUTS sampler: nutpie, by a quick way or by its public one, or whichever PyMC is asked for."""

import dataclasses
import logging
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from nutpie.sample import CompiledModel

from bayesfrail import _internals
from bayesfrail._compat import groups_of
from bayesfrail._types import Array
from bayesfrail.bayes import sampler_options
from bayesfrail.bayes.density import Density
from bayesfrail.bayes.native import NativeDensity, copy_point

_START_REACH = 1.5  # chains start within so many standard deviations of the mode, along each axis
_MISFIT = (ImportError, AttributeError, TypeError)  # how a change to nutpie's private class shows
_LOG = logging.getLogger("bayesfrail")


class Chains(NamedTuple):
    """How much to sample, and how. ``draws`` and ``tune`` are for each chain."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    progress: bool

    def for_pymc(self) -> dict[str, object]:
        """As ``pm.sample`` takes them. A fit makes its own checks of convergence."""
        return {
            "draws": self.draws,
            "tune": self.tune,
            "chains": self.chains,
            "cores": self.cores,
            "random_seed": self.seed,
            "progressbar": self.progress,
            "compute_convergence_checks": False,
        }


def _private_model(native: NativeDensity, buffer: Array) -> CompiledModel:
    """The object that ``nutpie.compile_pymc_model`` would return for the one variable ``z``, put together by hand."""
    size = native.size
    fields = {
        "compiled_logp_func": native.function,
        "compiled_expand_func": copy_point(),
        "user_data": buffer,
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-_START_REACH, _START_REACH, size),
        "_n_dim": size,
        "n_expanded": size,
        "_shapes": {"z": (size,)},
        "shape_info": (["z"], [slice(0, size)], [(size,)]),
        "dims": {},
        "_coords": {},
        "shared_data": {},
        "logp_func": None,
        "expand_func": None,
    }
    cls = _internals.CompiledPyMCModel
    if "shared_var_keys" in {field.name for field in dataclasses.fields(cls)}:  # in the releases for PyMC 6
        fields["shared_var_keys"] = {}
    return cls(**fields)


def _by_nutpie(compiled: CompiledModel, chains: Chains, options: Mapping[str, object]) -> dict[str, xr.Dataset]:
    trace = nutpie.sample(
        compiled,
        draws=chains.draws,
        tune=chains.tune,
        chains=chains.chains,
        cores=chains.cores,
        seed=chains.seed,
        progress_bar=chains.progress,
        **{"save_warmup": False, **options},
    )
    return groups_of(trace)


class Nuts:
    """The samplers of one density. Each way to it is compiled once, when it is first needed, by one thread."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self._lock = threading.Lock()
        self._native: NativeDensity | None = None
        self._public: CompiledModel | None = None

    def native(self) -> NativeDensity:
        """The compiled density."""
        with self._lock:
            if self._native is None:
                self._native = NativeDensity(self.density)
        return self._native

    def _quickly(
        self, arguments: Sequence[Array], chains: Chains, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        native = self.native()
        return _by_nutpie(_private_model(native, native.pack(arguments)), chains, options)

    def _quick_way_fits(self, arguments: Sequence[Array]) -> bool:
        """Whether it works without the user's options."""
        try:
            self._quickly(arguments, Chains(draws=10, tune=10, chains=1, cores=1, seed=0, progress=False), {})
        except _MISFIT:
            return False
        return True

    def _public_model(self, arguments: Sequence[Array]) -> CompiledModel:
        with self._lock:
            if self._public is None:
                _LOG.warning(
                    "bayesfrail does not know this nutpie's inside, so each new model takes longer to compile."
                )
                self._public = nutpie.compile_pymc_model(self.density.as_pymc(arguments))
        return self._public.with_data(**self.density.shared_values(arguments))

    def _by_pymc(
        self, arguments: Sequence[Array], chains: Chains, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        chosen = chains.for_pymc() | sampler_options.for_pymc(options)
        return groups_of(pm.sample(model=self.density.as_pymc(arguments), **chosen))

    def sample(
        self, arguments: Sequence[Array], chains: Chains, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        """ArviZ's groups for the variable ``z``. ``options`` go to the sampler that their ``nuts_sampler`` names."""
        if options.get("nuts_sampler", "nutpie") != "nutpie":
            return self._by_pymc(arguments, chains, options)
        options = {name: value for name, value in options.items() if name != "nuts_sampler"}
        try:
            return self._quickly(arguments, chains, options)
        except _MISFIT:
            if self._quick_way_fits(arguments):
                raise  # the fault is in the options
        return _by_nutpie(self._public_model(arguments), chains, options)

"""Handing a density to a NUTS sampler: nutpie, by a quick way or by its public one, or whichever PyMC is asked for."""

import contextlib
import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pyarrow as pa
import pymc as pm
import xarray as xr
from nutpie.sample import CompiledModel

from bayesfrail._runtime import private_names, thread_pool
from bayesfrail._runtime.compat import groups_of
from bayesfrail._types import Array
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.c_function import NativeDensity, copy_point, from_tapes
from bayesfrail.bayes.sampling.compiled import Compiled
from bayesfrail.bayes.sampling.density import Density
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.tape.tracing import Traceable, Untraceable
from bayesfrail.kernels.tape import Tapes
from bayesfrail.ops.interpreter import BUILDING

_START_REACH = 1.5  # chains start within so many standard deviations of the mode, along each axis
_PATIENCE = 0.2  # seconds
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

    def at_once(self) -> int | None:
        """Return how many chains may run at once. ``None`` leaves it to the sampler, which counts every core."""
        return 1 if self.cores is None and thread_pool.in_worker() else self.cores

    def threads_each(self) -> int:
        """How many of the cores there are for each chain that is running."""
        cores = min(self.cores or thread_pool.available(), thread_pool.available())
        return max(cores // self.chains, 1)

    def for_pymc(self) -> dict[str, object]:
        """As ``pm.sample`` takes them. A fit makes its own checks of convergence."""
        return {
            "draws": self.draws,
            "tune": self.tune,
            "chains": self.chains,
            "cores": self.at_once(),
            "random_seed": self.seed,
            "progressbar": self.progress,
            "compute_convergence_checks": False,
        }


def _private_model(native: NativeDensity) -> CompiledModel:
    """The object that ``nutpie.compile_pymc_model`` would return for the one variable ``z``, put together by hand."""
    size = native.size
    fields = {
        "compiled_logp_func": native,  # of which it takes only the address
        "compiled_expand_func": copy_point(),
        "user_data": native.buffer,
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
    cls = private_names.CompiledPyMCModel
    if "shared_var_keys" in {field.name for field in dataclasses.fields(cls)}:  # in the releases for PyMC 6
        fields["shared_var_keys"] = {}
    return cls(**fields)


def _trace(compiled: CompiledModel, chains: Chains, options: Mapping[str, object]) -> Any:
    return nutpie.sample(
        compiled,
        draws=chains.draws,
        tune=chains.tune,
        chains=chains.chains,
        cores=chains.at_once(),
        seed=chains.seed,
        progress_bar=chains.progress,
        **{"save_warmup": False, **options},
    )


def _by_nutpie(compiled: CompiledModel, chains: Chains, options: Mapping[str, object]) -> dict[str, xr.Dataset]:
    return groups_of(_trace(compiled, chains, options))


def _when_done(running: Any) -> Any:
    """Its trace. Ctrl-C does not reach a thread, which must look whether it is still wanted."""
    while True:
        with contextlib.suppress(TimeoutError):
            return running.wait(timeout=_PATIENCE)
        thread_pool.stop_if_abandoned()


def _one_chain(compiled: CompiledModel, chains: Chains, options: Mapping[str, object]) -> tuple[Array, int]:
    """From nutpie's own tables. Making ArviZ's groups of them takes as long as sampling small data does."""
    running = _trace(compiled, chains, {**options, "return_raw_trace": True, "blocking": False})
    try:
        (draws,), (statistics,) = _when_done(running).get_arrow_trace()
    except KeyboardInterrupt:
        running.cancel()
        raise
    kept = ~pa.array(statistics.column("tuning")).to_numpy(zero_copy_only=False)
    diverging = pa.array(statistics.column("diverging")).to_numpy(zero_copy_only=False)
    z = pa.array(draws.column("z")).flatten().to_numpy().reshape(len(kept), compiled.n_dim)
    return z[kept], int(diverging[kept].sum())


class Nuts:
    """The ways to one density. Each is prepared once, when it is first needed, by one thread."""

    def __init__(self, density: Density) -> None:
        self.density = density
        self._traceable: Traceable | None = None
        self._compiled: Compiled | None = None
        self._public: CompiledModel | None = None

    def traceable(self) -> Traceable:
        with BUILDING:
            if self._traceable is None:
                self._traceable = Traceable(self.density.rewritten())
        return self._traceable

    def compiled(self) -> Compiled:
        with BUILDING:
            if self._compiled is None:
                self._compiled = Compiled(self.density.in_z)
        return self._compiled

    def public(self, arguments: Sequence[Array]) -> CompiledModel:
        """By nutpie's own compiler, with these values of the inputs of the density in ``z``."""
        with BUILDING:
            if self._public is None:
                _LOG.warning(
                    "bayesfrail does not know this nutpie's inside, so each new model takes longer to compile."
                )
                self._public = nutpie.compile_pymc_model(self.density.as_pymc(arguments))
        return self._public.with_data(**self.density.shared_values(arguments))


class Target:
    """The density of one data set, under any linear map. The rest of a whitening is among its ``arguments``."""

    def __init__(self, nuts: Nuts, arguments: Sequence[Array]) -> None:
        self._nuts = nuts
        self._arguments = arguments
        try:
            self._tapes: Tapes | None = nuts.traceable().tapes(arguments)
        except Untraceable:
            self._tapes = None

    def _in_z(self, whitening: Whitening) -> list[Array]:
        return [*self._arguments, *self._nuts.density.linear(whitening.linear())]

    def native(self, whitening: Whitening, threads: int = 1) -> NativeDensity:
        """As a C function of ``z``, which may keep so many threads busy."""
        if self._tapes is None:
            return self._nuts.compiled().given(self._in_z(whitening))
        return from_tapes(self._tapes, whitening, threads)

    def _quickly(self, whitening: Whitening, chains: Chains, options: Mapping[str, object]) -> dict[str, xr.Dataset]:
        return _by_nutpie(_private_model(self.native(whitening, chains.threads_each())), chains, options)

    def _quick_way_fits(self, whitening: Whitening) -> bool:
        """Whether it works without the user's options."""
        try:
            self._quickly(whitening, Chains(draws=10, tune=10, chains=1, cores=1, seed=0, progress=False), {})
        except _MISFIT:
            return False
        return True

    def _by_pymc(self, whitening: Whitening, chains: Chains, options: Mapping[str, object]) -> dict[str, xr.Dataset]:
        chosen = chains.for_pymc() | sampler_options.for_pymc(options)
        return groups_of(pm.sample(model=self._nuts.density.as_pymc(self._in_z(whitening)), **chosen))

    def sample(self, whitening: Whitening, chains: Chains, options: Mapping[str, object]) -> dict[str, xr.Dataset]:
        """ArviZ's groups for the variable ``z``. ``options`` go to the sampler that their ``nuts_sampler`` names."""
        if options.get("nuts_sampler", "nutpie") != "nutpie":
            return self._by_pymc(whitening, chains, options)
        options = {name: value for name, value in options.items() if name != "nuts_sampler"}
        try:
            return self._quickly(whitening, chains, options)
        except _MISFIT:
            if self._quick_way_fits(whitening):
                raise  # the fault is in the options
        return _by_nutpie(self._nuts.public(self._in_z(whitening)), chains, options)

    def sample_one(self, whitening: Whitening, chains: Chains, options: Mapping[str, object]) -> tuple[Array, int]:
        """Only the draws of ``z`` in a single chain, and the number of its divergences."""
        if "nuts_sampler" not in options:
            with contextlib.suppress(*_MISFIT):
                return _one_chain(_private_model(self.native(whitening)), chains, options)
        groups = self.sample(whitening, chains, options)
        (z,) = groups["posterior"]["z"].values
        return z, int(groups["sample_stats"]["diverging"].sum())

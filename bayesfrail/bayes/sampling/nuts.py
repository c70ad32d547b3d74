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
from bayesfrail._runtime.compat import get_idata_groups
from bayesfrail._types import Array
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.c_function import NativeDensity, identity_expand_function, native_density_from_tapes
from bayesfrail.bayes.sampling.compiled import CompiledDensity
from bayesfrail.bayes.sampling.density import PosteriorDensity
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.tape.tracing import TapeBuilder, UntraceableError
from bayesfrail.kernels.tape import PosteriorTapes
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK

_START_REACH = 1.5  # chains start within so many standard deviations of the mode, along each axis
_PATIENCE = 0.2  # seconds
_MISFIT = (ImportError, AttributeError, TypeError)  # how a change to nutpie's private class shows
_LOG = logging.getLogger("bayesfrail")


class SamplerSettings(NamedTuple):
    """How much to sample, and how. ``draws`` and ``tune`` are for each chain."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    progress: bool

    def n_parallel_chains(self) -> int | None:
        """Return how many chains may run at once. ``None`` leaves it to the sampler, which counts every core."""
        return 1 if self.cores is None and thread_pool.is_in_worker() else self.cores

    def n_threads_per_chain(self) -> int:
        """How many of the cores there are for each chain that is running."""
        cores = min(self.cores or thread_pool.n_available_threads(), thread_pool.n_available_threads())
        return max(cores // self.chains, 1)

    def to_pymc_kwargs(self) -> dict[str, object]:
        """As ``pm.sample`` takes them. A fit makes its own checks of convergence."""
        return {
            "draws": self.draws,
            "tune": self.tune,
            "chains": self.chains,
            "cores": self.n_parallel_chains(),
            "random_seed": self.seed,
            "progressbar": self.progress,
            "compute_convergence_checks": False,
        }


def _private_model(native: NativeDensity) -> CompiledModel:
    """The object that ``nutpie.compile_pymc_model`` would return for the one variable ``z``, put together by hand."""
    size = native.size
    fields = {
        "compiled_logp_func": native,  # of which it takes only the address
        "compiled_expand_func": identity_expand_function(),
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


def _trace(compiled: CompiledModel, chains: SamplerSettings, options: Mapping[str, object]) -> Any:
    return nutpie.sample(
        compiled,
        draws=chains.draws,
        tune=chains.tune,
        chains=chains.chains,
        cores=chains.n_parallel_chains(),
        seed=chains.seed,
        progress_bar=chains.progress,
        **{"save_warmup": False, **options},
    )


def _by_nutpie(
    compiled: CompiledModel, chains: SamplerSettings, options: Mapping[str, object]
) -> dict[str, xr.Dataset]:
    return get_idata_groups(_trace(compiled, chains, options))


def _when_done(running: Any) -> Any:
    """Its trace. Ctrl-C does not reach a thread, which must look whether it is still wanted."""
    while True:
        with contextlib.suppress(TimeoutError):
            return running.wait(timeout=_PATIENCE)
        thread_pool.raise_if_cancelled()


def _one_chain(compiled: CompiledModel, chains: SamplerSettings, options: Mapping[str, object]) -> tuple[Array, int]:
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


class DensityBackends:
    """The ways to one density. Each is prepared once, when it is first needed, by one thread."""

    def __init__(self, density: PosteriorDensity) -> None:
        self.density = density
        self._traceable: TapeBuilder | None = None
        self._compiled: CompiledDensity | None = None
        self._public: CompiledModel | None = None

    def tape_builder(self) -> TapeBuilder:
        with GRAPH_BUILD_LOCK:
            if self._traceable is None:
                self._traceable = TapeBuilder(self.density.rewritten_graph())
        return self._traceable

    def compiled_density(self) -> CompiledDensity:
        with GRAPH_BUILD_LOCK:
            if self._compiled is None:
                self._compiled = CompiledDensity(self.density.whitened_graph)
        return self._compiled

    def compile_with_nutpie(self, arguments: Sequence[Array]) -> CompiledModel:
        """By nutpie's own compiler, with these values of the inputs of the density in ``z``."""
        with GRAPH_BUILD_LOCK:
            if self._public is None:
                _LOG.warning(
                    "bayesfrail does not know this nutpie's inside, so each new model takes longer to compile."
                )
                self._public = nutpie.compile_pymc_model(self.density.to_pymc_model(arguments))
        return self._public.with_data(**self.density.shared_variable_values(arguments))


class TargetDensity:
    """The density of one data set, under any linear map. The rest of a whitening is among its ``arguments``."""

    def __init__(self, nuts: DensityBackends, arguments: Sequence[Array]) -> None:
        self._nuts = nuts
        self._arguments = arguments
        try:
            self._tapes: PosteriorTapes | None = nuts.tape_builder().record_tapes(arguments)
        except UntraceableError:
            self._tapes = None

    def _in_z(self, whitening: Whitening) -> list[Array]:
        return [*self._arguments, *self._nuts.density.linear_map_inputs(whitening.linear_map())]

    def native_density(self, whitening: Whitening, threads: int = 1) -> NativeDensity:
        """As a C function of ``z``, which may keep so many threads busy."""
        if self._tapes is None:
            return self._nuts.compiled_density().bind_inputs(self._in_z(whitening))
        return native_density_from_tapes(self._tapes, whitening, threads)

    def _quickly(
        self, whitening: Whitening, chains: SamplerSettings, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        return _by_nutpie(_private_model(self.native_density(whitening, chains.n_threads_per_chain())), chains, options)

    def _quick_way_fits(self, whitening: Whitening) -> bool:
        """Whether it works without the user's options."""
        try:
            self._quickly(whitening, SamplerSettings(draws=10, tune=10, chains=1, cores=1, seed=0, progress=False), {})
        except _MISFIT:
            return False
        return True

    def _by_pymc(
        self, whitening: Whitening, chains: SamplerSettings, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        chosen = chains.to_pymc_kwargs() | sampler_options.to_pymc_kwargs(options)
        return get_idata_groups(pm.sample(model=self._nuts.density.to_pymc_model(self._in_z(whitening)), **chosen))

    def sample(
        self, whitening: Whitening, chains: SamplerSettings, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        """ArviZ's groups for the variable ``z``. ``options`` go to the sampler that their ``nuts_sampler`` names."""
        if options.get("nuts_sampler", "nutpie") != "nutpie":
            return self._by_pymc(whitening, chains, options)
        options = {name: value for name, value in options.items() if name != "nuts_sampler"}
        try:
            return self._quickly(whitening, chains, options)
        except _MISFIT:
            if self._quick_way_fits(whitening):
                raise  # the fault is in the options
        return _by_nutpie(self._nuts.compile_with_nutpie(self._in_z(whitening)), chains, options)

    def sample_one_chain(
        self, whitening: Whitening, chains: SamplerSettings, options: Mapping[str, object]
    ) -> tuple[Array, int]:
        """Only the draws of ``z`` in a single chain, and the number of its divergences."""
        if "nuts_sampler" not in options:
            with contextlib.suppress(*_MISFIT):
                return _one_chain(_private_model(self.native_density(whitening)), chains, options)
        groups = self.sample(whitening, chains, options)
        (z,) = groups["posterior"]["z"].values
        return z, int(groups["sample_stats"]["diverging"].sum())

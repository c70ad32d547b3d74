"""Handing a density in the whitened coordinates ``z`` to a NUTS sampler.

The quick route fills in nutpie's private model class directly, and compiles nothing. If that class has changed,
nutpie's public compiler is used. Any other sampler is reached through ``pm.sample``.
"""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import nutpie
import pyarrow as pa
import pymc as pm
import xarray as xr
from nutpie.sample import CompiledModel

from bayesfrail._runtime import private_names, progress_bar, thread_pool
from bayesfrail._runtime.compat import get_idata_groups
from bayesfrail._types import Array
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.c_function import NativeDensity, identity_expand_function, native_density_from_tapes
from bayesfrail.bayes.sampling.compiled import CompiledDensity
from bayesfrail.bayes.sampling.density import DensityGraph
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.tape.tracing import RecordedDensity, TapeBuilder, UntraceableError
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK

DEFAULT_TUNE = 1000
MIN_DRAWS = 8  # R-hat needs four in each half of a chain
_START_RADIUS = 1.5  # chains start within this many standard deviations of the mode, along each axis
_MAX_CUSTOM_TAPE = 60_000  # instructions; beyond that, compiling repays its cost in a sample of the default size
_POLL_SECONDS = 0.2
_API_ERRORS = (ImportError, AttributeError, TypeError)  # how a change to nutpie's private class shows
_LOG = logging.getLogger("bayesfrail")

_Density = TypeVar("_Density", bound=DensityGraph)


class SamplerSettings(NamedTuple):
    """How much to sample, and how. ``draws`` and ``tune`` are for each chain."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    progress: bool
    method: str = "nuts"

    def n_parallel_chains(self) -> int | None:
        """Return how many chains may run at once. ``None`` leaves it to the sampler, which counts every core."""
        return 1 if self.cores is None and thread_pool.is_in_worker() else self.cores

    def n_threads(self) -> int:
        """Return how many threads may be busy in all."""
        return min(self.cores or thread_pool.n_available_threads(), thread_pool.n_available_threads())

    def n_threads_per_chain(self) -> int:
        """Return how many threads each running chain may use for its gradients."""
        return max(self.n_threads() // self.chains, 1)

    def raise_if_interrupted(self, draws: Array) -> None:
        """Raise ``KeyboardInterrupt`` if draws are missing: the samplers swallow Ctrl-C, and return a part."""
        if draws.shape[:2] != (self.chains, self.draws) or np.isnan(draws).any():
            raise KeyboardInterrupt

    def to_pymc_kwargs(self) -> dict[str, object]:
        """Return the settings as arguments of ``pm.sample``. Its convergence checks are off: a fit makes them."""
        return {
            "draws": self.draws,
            "tune": self.tune,
            "chains": self.chains,
            "cores": self.n_parallel_chains(),
            "random_seed": self.seed,
            "progressbar": self.progress and progress_bar.is_stdout_interactive(),  # where PyMC draws it
            "compute_convergence_checks": False,
        }


def _private_model(native: NativeDensity, start_scale: Array | float) -> CompiledModel:
    """Assemble directly the object that ``nutpie.compile_pymc_model`` would return for the one variable ``z``."""
    size = native.size
    radius = _START_RADIUS * start_scale
    fields = {
        "compiled_logp_func": native,  # nutpie reads only its address
        "compiled_expand_func": identity_expand_function(),
        "user_data": native.buffer,
        "initial_point_func": lambda seed: np.random.default_rng(seed).uniform(-radius, radius, size),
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


def _run_nutpie(compiled: CompiledModel, settings: SamplerSettings, options: Mapping[str, object]) -> Any:
    return nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.n_parallel_chains(),
        seed=settings.seed,
        progress_bar=settings.progress,
        **{"save_warmup": False, **options},
    )


def _nutpie_groups(
    compiled: CompiledModel, settings: SamplerSettings, options: Mapping[str, object]
) -> dict[str, xr.Dataset]:
    return get_idata_groups(_run_nutpie(compiled, settings, options))


def _wait_for_trace(running: Any) -> Any:
    """Wait for a running sampler's trace. Ctrl-C does not reach a worker thread, so poll for cancellation."""
    while True:
        with contextlib.suppress(TimeoutError):
            return running.wait(timeout=_POLL_SECONDS)
        thread_pool.raise_if_cancelled()


def _one_chain(compiled: CompiledModel, settings: SamplerSettings, options: Mapping[str, object]) -> tuple[Array, int]:
    """Return one chain's draws of ``z``, ``(n_draws, size)``, and its number of divergences.

    They are read from nutpie's Arrow tables, since making ArviZ's groups takes as long as sampling small data does.
    """
    running = _run_nutpie(compiled, settings, {**options, "return_raw_trace": True, "blocking": False})
    try:
        (draws,), (statistics,) = _wait_for_trace(running).get_arrow_trace()
    except KeyboardInterrupt:
        running.cancel()
        raise
    kept = ~pa.array(statistics.column("tuning")).to_numpy(zero_copy_only=False)
    diverging = pa.array(statistics.column("diverging")).to_numpy(zero_copy_only=False)
    z = pa.array(draws.column("z")).flatten().to_numpy().reshape(len(kept), compiled.n_dim)
    return z[kept], int(diverging[kept].sum())


class DensityBackends(Generic[_Density]):
    """The three ways to evaluate one density. Each is prepared once, when it is first needed, by one thread.

    A custom model may compute anything for each row. So it is compiled if its tapes would be long, and without a word.
    """

    def __init__(self, density: _Density, is_custom: bool = False) -> None:
        self.density = density
        self._is_custom = is_custom
        self._tape_builder: TapeBuilder | None = None
        self._compiled: CompiledDensity | None = None
        self._nutpie_model: CompiledModel | None = None

    def tape_builder(self) -> TapeBuilder:
        with GRAPH_BUILD_LOCK:
            if self._tape_builder is None:
                self._tape_builder = TapeBuilder(
                    self.density.rewritten_graph(), _MAX_CUSTOM_TAPE if self._is_custom else math.inf
                )
        return self._tape_builder

    def compiled_density(self, untraceable_op: str) -> CompiledDensity:
        """Return the density compiled by PyTensor. ``untraceable_op`` is why it has no tapes, for the log."""
        with GRAPH_BUILD_LOCK:
            if self._compiled is None:
                _LOG.log(
                    logging.DEBUG if self._is_custom else logging.WARNING,
                    "bayesfrail has no built-in code for the operation %s in this model, so PyTensor will compile "
                    "the model first. That can take a minute.",
                    untraceable_op,
                )
                self._compiled = CompiledDensity(self.density.whitened_graph, sorts_once=self._is_custom)
        return self._compiled

    def compile_with_nutpie(self, arguments: Sequence[Array]) -> CompiledModel:
        """Return the model from nutpie's public compiler, with ``arguments`` as the whitened graph's inputs."""
        with GRAPH_BUILD_LOCK:
            if self._nutpie_model is None:
                _LOG.warning(
                    "bayesfrail does not know this nutpie's inside, so each new model takes longer to compile."
                )
                self._nutpie_model = nutpie.compile_pymc_model(self.density.to_pymc_model(arguments))
        return self._nutpie_model.with_data(**self.density.shared_variable_values(arguments))


class TargetDensity:
    """One data set's density, under any linear map from ``z``. ``arguments`` fix the rest of the whitening.

    It runs as tapes (see ``kernels.tape``) if the priors allow, and is otherwise compiled by PyTensor.
    """

    def __init__(self, backends: DensityBackends, arguments: Sequence[Array]) -> None:
        self._backends = backends
        self._arguments = arguments
        try:
            self._tapes: RecordedDensity | None = backends.tape_builder().record_tapes(arguments)
        except UntraceableError as error:
            self._tapes = None
            self._untraceable_op = str(error)

    def _whitened_inputs(self, whitening: Whitening) -> list[Array]:
        return [*self._arguments, *self._backends.density.linear_map_inputs(whitening.linear_map())]

    def native_density(self, whitening: Whitening, threads: int = 1) -> NativeDensity:
        """Return the density as a C function of ``z``, which may use up to ``threads`` threads."""
        if self._tapes is None:
            return self._backends.compiled_density(self._untraceable_op).bind_inputs(self._whitened_inputs(whitening))
        return native_density_from_tapes(self._tapes, whitening, threads)

    def _sample_directly(
        self, whitening: Whitening, settings: SamplerSettings, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        native = self.native_density(whitening, settings.n_threads_per_chain())
        return _nutpie_groups(_private_model(native, whitening.start_scale), settings, options)

    def _can_sample_directly(self, whitening: Whitening) -> bool:
        """Return whether nutpie's private class works as expected, by a short run without the user's options."""
        try:
            self._sample_directly(
                whitening, SamplerSettings(draws=10, tune=10, chains=1, cores=1, seed=0, progress=False), {}
            )
        except _API_ERRORS:
            return False
        return True

    def _sample_with_pymc(
        self, whitening: Whitening, settings: SamplerSettings, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        kwargs = settings.to_pymc_kwargs() | sampler_options.to_pymc_kwargs(options)
        return get_idata_groups(
            pm.sample(model=self._backends.density.to_pymc_model(self._whitened_inputs(whitening)), **kwargs)
        )

    def sample(
        self, whitening: Whitening, settings: SamplerSettings, options: Mapping[str, object]
    ) -> dict[str, xr.Dataset]:
        """Return ArviZ's groups for ``z``. ``options`` go to the sampler that their ``nuts_sampler`` names."""
        if options.get("nuts_sampler", "nutpie") != "nutpie":
            return self._sample_with_pymc(whitening, settings, options)
        options = {name: value for name, value in options.items() if name != "nuts_sampler"}
        try:
            return self._sample_directly(whitening, settings, options)
        except _API_ERRORS:
            if self._can_sample_directly(whitening):
                raise  # the fault is in the options
        return _nutpie_groups(self._backends.compile_with_nutpie(self._whitened_inputs(whitening)), settings, options)

    def sample_one_chain(
        self, whitening: Whitening, settings: SamplerSettings, options: Mapping[str, object]
    ) -> tuple[Array, int]:
        """Return a single chain's draws of ``z``, ``(n_draws, size)``, and its number of divergences."""
        if "nuts_sampler" not in options:
            with contextlib.suppress(*_API_ERRORS):
                compiled = _private_model(self.native_density(whitening), whitening.start_scale)
                return _one_chain(compiled, settings, options)
        groups = self.sample(whitening, settings, options)
        (z,) = groups["posterior"]["z"].values
        return z, int(groups["sample_stats"]["diverging"].sum())

"""Every name that the package takes from the inside of PyMC, PyTensor, nutpie or numba, which may change.

Each loads on first use, so importing one does not import the other libraries. ``pyproject.toml`` caps the versions.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # type checkers cannot follow __getattr__
    from numba.core.dispatcher import Dispatcher  # noqa: F401

MODULE_BY_NAME = {
    # Registering how an op vectorises, compiles and is cached.
    "_vectorize_node": "pytensor.graph.replace",
    "compile_numba_function_src": "pytensor.link.numba.cache",
    "generate_fallback_impl": "pytensor.link.numba.dispatch.basic",
    "numba_funcify_and_cache_key": "pytensor.link.numba.dispatch.basic",
    "numba_njit": "pytensor.link.numba.dispatch.basic",
    "register_funcify_and_cache_key": "pytensor.link.numba.dispatch.basic",
    # Defining a random variable.
    "_change_dist_size": "pymc.distributions.shape_utils",
    "_icdf": "pymc.logprob.abstract",
    "_logcdf": "pymc.logprob.abstract",
    "_support_point": "pymc.distributions.distribution",
    "_logprob": "pymc.logprob.abstract",
    "_truncated": "pymc.distributions.truncated",
    "TruncatedRV": "pymc.distributions.truncated",
    "implicit_size_from_params": "pymc.distributions.shape_utils",
    "normalize_rng_param": "pymc.pytensorf",
    "normalize_size_param": "pytensor.tensor.random.utils",
    # Reading a prior, and a model's graph.
    "_default_transform": "pymc.distributions.transforms",
    "find_constants": "pymc.backends.arviz",
    "find_observations": "pymc.backends.arviz",
    "LKJCorrRV": "pymc.distributions.multivariate",
    "MinibatchOp": "pymc.data",
    "MinibatchRandomVariable": "pymc.variational.minibatch_rv",
    "rewrite_pregrad": "pymc.pytensorf",
    # Handing nutpie a compiled density. ``bayes/sampling/nuts.py`` has a slower fallback.
    "CompiledPyMCModel": "nutpie.compile_pymc",
    # Asking nutpie whether it knows an option.
    "PyNutsSettings": "nutpie._lib",
    # Compiling kernels, and calling them by address.
    "BaseContext": "numba.core.base",
    "CFunc": "numba.core.ccallback",
    "cgutils": "numba.core",
    "CompileResult": "numba.core.compiler",
    "Context": "numba.core.typing",
    "Conversion": "numba.core.typeconv",
    "Dispatcher": "numba.core.dispatcher",
    "global_compiler_lock": "numba.core.compiler_lock",
    "Signature": "numba.core.typing",
    # Returning arrays safely after Ctrl-C, in ``kernels/_numba/intrinsics.py``.
    "Compiler": "numba.core.compiler",
    "EnvironmentManager": "numba.core.pythonapi",
    "PythonAPI": "numba.core.pythonapi",
    # Surviving a full or damaged cache. ``kernels/_numba/disk_cache.py`` wraps methods of both.
    "Cache": "numba.core.caching",
    "IndexDataCacheFile": "numba.core.caching",
}


def __getattr__(name: str) -> Any:
    if name not in MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(MODULE_BY_NAME[name]), name)

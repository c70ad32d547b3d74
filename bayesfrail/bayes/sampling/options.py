"""Checking the options that a user passes on to the sampler.

A formula's sampler sees whitened coordinates and not the model's variables, so options about variables are refused.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping

import nutpie
import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

import bayesfrail as bf
from bayesfrail._runtime import compat, private_names
from bayesfrail.errors import check_choice, spelling_suggestion, warn

_VARIABLE_OPTIONS = ("initvals", "start", "init_mean", "var_names", "step", "trace", "zarr_store", "model")
_FORCED_OPTIONS = {"return_inferencedata": True, "blocking": True, "return_raw_trace": False}  # or there is no sample
_PYMC_NAMES = {"random_seed": "seed", "progressbar": "progress", "progress_bar": "progress"}
_STAN_NAMES = {"adapt_delta": "target_accept", "iter": "draws", "warmup": "tune"}
_SAMPLERS = ("nutpie", "pymc", "numpyro", "blackjax")


def _parameter_names(*functions: Callable[..., object]) -> list[str]:
    """Return the names of the functions' parameters, without their ``**kwargs``."""
    parameters = [parameter for function in functions for parameter in inspect.signature(function).parameters.values()]
    return [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]


# Each sampler's options: those of its signature, and then those that it takes through ``**kwargs``.
_NUTPIE_OPTIONS = [
    *_parameter_names(nutpie.sample),
    *("target_accept", "maxdepth", "low_rank_modified_mass_matrix", "transform_adapt", "use_grad_based_mass_matrix"),
]
_PM_SAMPLE_OPTIONS = _parameter_names(pm.sample)
_PYMC_OPTIONS = [
    *_PM_SAMPLE_OPTIONS,
    *_parameter_names(pm.NUTS.__init__, BaseHMC.__init__),
    *(method.name for method in pm.step_methods.STEP_METHODS),
    *("save_warmup", "start", "jitter", "keep_untransformed", "chain_method", "nuts_kwargs"),
    *("postprocessing_backend", "postprocessing_vectorize", "postprocessing_chunks"),
]


def refuse_misnamed(options: Mapping[str, object]) -> None:
    """Raise an error for an option that ``fitbayes`` spells differently, or that belongs to ``fitfrail``."""
    for name, our_name in _PYMC_NAMES.items():
        if name in options:
            raise TypeError(f"fitbayes takes {our_name}= rather than {name}=.")
    if "sampling_weights" in options:
        raise ValueError("A posterior needs a likelihood, and sampling_weights do not give one. Use fitfrail.")


def drop_forced_options(options: Mapping[str, object]) -> dict[str, object]:
    """Return the options without those that can have only one value. Raise ``ValueError`` for any other value."""
    remaining = dict(options)
    for name, needed in _FORCED_OPTIONS.items():
        if remaining.pop(name, needed) != needed:
            raise ValueError(f"A fit needs {name}={needed}. Sample the model yourself, and then call bf.from_pymc.")
    return remaining


def _unknown_option(name: str, sampler: str, known: Iterable[str], caller: str) -> str:
    """Return the message for an option that neither the public function ``caller`` nor its sampler takes."""
    hint = spelling_suggestion(_STAN_NAMES.get(name, name), [*_parameter_names(getattr(bf, caller)), *known])
    return f"Unknown option {name!r}: neither {caller} nor {sampler} takes it.{hint}"


def _is_nutpie_setting(name: str, value: object) -> bool:
    try:
        setattr(private_names.PyNutsSettings.Diag(0), name, value)
    except Exception as error:  # any other error is about the value, which nutpie judges among the other options
        return not isinstance(error, AttributeError)
    return True


def _check_known_to_nutpie(options: Mapping[str, object], caller: str) -> None:
    if options.get("sampler", "nuts") != "nuts":  # nutpie's other algorithms have settings of their own
        return
    known = [*_NUTPIE_OPTIONS, "nuts_sampler"]
    for name, value in options.items():
        if name not in known and not _is_nutpie_setting(name, value):
            message = _unknown_option(name, "nutpie.sample", known, caller)
            if name in _PM_SAMPLE_OPTIONS:
                message += " To sample by pm.sample, which takes it, pass nuts_sampler='pymc'."
            raise TypeError(message)


def check_known_to_pymc(options: Mapping[str, object], caller: str = "fitbayes") -> None:
    """Refuse an option that ``pm.sample`` does not know, before anything is compiled."""
    for name in options:
        if name not in _PYMC_OPTIONS:
            message = _unknown_option(name, "pm.sample", _PYMC_OPTIONS, caller)
            if not compat.is_pymc_5() or options.get("nuts_sampler", "nutpie") != "nutpie":
                raise TypeError(message)
            warn(message, UserWarning)  # PyMC 5 passes over it on the way to nutpie, so such a program runs


def check(options: Mapping[str, object], caller: str = "fitbayes") -> dict[str, object]:
    """Return the options for a formula's sampler, refusing any that are unknown or would be ignored or misread."""
    for name in _VARIABLE_OPTIONS:
        if options.get(name) is not None:
            raise TypeError(
                f"{name} cannot be used with a formula, whose chains start near the mode in coordinates of their own. "
                "Pass the model instead of the formula: bf.build_model(formula, data)."
            )
    remaining = drop_forced_options(options)
    sampler = remaining.get("nuts_sampler", "nutpie")
    if sampler is not None and check_choice("nuts_sampler", sampler, _SAMPLERS) == "nutpie":
        _check_known_to_nutpie(remaining, caller)
    else:
        check_known_to_pymc(remaining, caller)
    return remaining


def to_pymc_kwargs(options: Mapping[str, object]) -> dict[str, object]:
    """Return the options for ``pm.sample``, with nutpie's ``save_warmup`` translated to ``discard_tuned_samples``."""
    kwargs = dict(options)
    if kwargs.pop("save_warmup", False):
        if kwargs.get("nuts_sampler") in ("numpyro", "blackjax"):
            raise TypeError(f"{kwargs['nuts_sampler']} does not return its warm-up, so save_warmup cannot be used.")
        kwargs["discard_tuned_samples"] = False
    return kwargs

"""Which of a sampler's options a formula's fit can honour. The sampler sees whitened coordinates, not the variables."""

import inspect
from collections.abc import Callable, Iterable, Mapping

import nutpie
import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

import bayesfrail as bf
from bayesfrail._runtime import compat, private_names
from bayesfrail.errors import check_choice, spelling_suggestion, warn

_ABOUT_VARIABLES = ("initvals", "start", "init_mean", "var_names", "step", "trace", "zarr_store", "model")
_NEEDED = {"return_inferencedata": True, "blocking": True, "return_raw_trace": False}  # for there to be a sample
_PYMC_NAMES = {"random_seed": "seed", "progressbar": "progress", "progress_bar": "progress"}
_STAN_NAMES = {"adapt_delta": "target_accept", "iter": "draws", "warmup": "tune"}
_SAMPLERS = ("nutpie", "pymc", "numpyro", "blackjax")


def _parameters(*functions: Callable[..., object]) -> list[str]:
    """Return the names of the functions' parameters, without their ``**kwargs``."""
    found = [parameter for function in functions for parameter in inspect.signature(function).parameters.values()]
    return [parameter.name for parameter in found if parameter.kind is not parameter.VAR_KEYWORD]


# Each sampler's options: those of its signature, and then those that it takes through ``**kwargs``.
_OF_NUTPIE = [
    *_parameters(nutpie.sample),
    *("target_accept", "maxdepth", "low_rank_modified_mass_matrix", "transform_adapt", "use_grad_based_mass_matrix"),
]
_OF_PYMC_SAMPLE = _parameters(pm.sample)
_OF_PYMC = [
    *_OF_PYMC_SAMPLE,
    *_parameters(pm.NUTS.__init__, BaseHMC.__init__),
    *(method.name for method in pm.step_methods.STEP_METHODS),
    *("save_warmup", "start", "jitter", "keep_untransformed", "chain_method", "nuts_kwargs"),
    *("postprocessing_backend", "postprocessing_vectorize", "postprocessing_chunks"),
]


def refuse_misnamed(options: Mapping[str, object]) -> None:
    """Those that ``fitbayes`` spells otherwise, or that belong to ``fitfrail``."""
    for name, ours in _PYMC_NAMES.items():
        if name in options:
            raise TypeError(f"fitbayes takes {ours}= rather than {name}=.")
    if "sampling_weights" in options:
        raise ValueError("A posterior needs a likelihood, and sampling_weights do not give one. Use fitfrail.")


def drop_forced_options(options: Mapping[str, object]) -> dict[str, object]:
    """Less those that can only have one value."""
    chosen = dict(options)
    for name, needed in _NEEDED.items():
        if chosen.pop(name, needed) != needed:
            raise ValueError(f"A fit needs {name}={needed}. Sample the model yourself, and then call bf.from_pymc.")
    return chosen


def _unknown_option(name: str, sampler: str, known: Iterable[str], caller: str) -> str:
    """Return the message for an option that neither the public function ``caller`` nor its sampler takes."""
    hint = spelling_suggestion(_STAN_NAMES.get(name, name), [*_parameters(getattr(bf, caller)), *known])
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
    known = [*_OF_NUTPIE, "nuts_sampler"]
    for name, value in options.items():
        if name not in known and not _is_nutpie_setting(name, value):
            message = _unknown_option(name, "nutpie.sample", known, caller)
            if name in _OF_PYMC_SAMPLE:
                message += " To sample by pm.sample, which takes it, pass nuts_sampler='pymc'."
            raise TypeError(message)


def check_known_to_pymc(options: Mapping[str, object], caller: str = "fitbayes") -> None:
    """Refuse an option that ``pm.sample`` does not know, before anything is compiled."""
    for name in options:
        if name not in _OF_PYMC:
            message = _unknown_option(name, "pm.sample", _OF_PYMC, caller)
            if not compat.is_pymc_5() or options.get("nuts_sampler", "nutpie") != "nutpie":
                raise TypeError(message)
            warn(message, UserWarning)  # PyMC 5 passes over it on the way to nutpie, so such a program runs


def check(options: Mapping[str, object], caller: str = "fitbayes") -> dict[str, object]:
    """Refuse the options of a formula's sampler that are unknown, or would be ignored or misread."""
    for name in _ABOUT_VARIABLES:
        if options.get(name) is not None:
            raise TypeError(
                f"{name} cannot be used with a formula, whose chains start near the mode in coordinates of their own. "
                "Pass the model instead of the formula: bf.build_model(formula, data)."
            )
    chosen = drop_forced_options(options)
    sampler = chosen.get("nuts_sampler", "nutpie")
    if sampler is not None and check_choice("nuts_sampler", sampler, _SAMPLERS) == "nutpie":
        _check_known_to_nutpie(chosen, caller)
    else:
        check_known_to_pymc(chosen, caller)
    return chosen


def to_pymc_kwargs(options: Mapping[str, object]) -> dict[str, object]:
    """With ``save_warmup``, which is nutpie's word, as ``pm.sample`` has it."""
    chosen = dict(options)
    if chosen.pop("save_warmup", False):
        if chosen.get("nuts_sampler") in ("numpyro", "blackjax"):
            raise TypeError(f"{chosen['nuts_sampler']} does not return its warm-up, so save_warmup cannot be used.")
        chosen["discard_tuned_samples"] = False
    return chosen

"""Which of a sampler's options a formula's fit can honour. The sampler sees whitened coordinates, not the variables."""

from collections.abc import Mapping

_ABOUT_VARIABLES = ("initvals", "start", "init_mean", "var_names", "step", "trace", "zarr_store", "model")
_NEEDED = {"return_inferencedata": True, "blocking": True, "return_raw_trace": False}  # for there to be a sample
_PYMC_NAMES = {"random_seed": "seed", "progressbar": "progress", "progress_bar": "progress"}


def refuse_misnamed(options: Mapping[str, object]) -> None:
    """Those that ``fitbayes`` spells otherwise, or that belong to ``fitfrail``."""
    for name, ours in _PYMC_NAMES.items():
        if name in options:
            raise TypeError(f"fitbayes takes {ours}= rather than {name}=.")
    if "sampling_weights" in options:
        raise ValueError("A posterior needs a likelihood, and sampling_weights do not give one. Use fitfrail.")


def without_needed(options: Mapping[str, object]) -> dict[str, object]:
    """Less those that can only have one value."""
    chosen = dict(options)
    for name, needed in _NEEDED.items():
        if chosen.pop(name, needed) != needed:
            raise ValueError(f"A fit needs {name}={needed}. Sample the model yourself, and then call bf.from_pymc.")
    return chosen


def check(options: Mapping[str, object]) -> dict[str, object]:
    """Refuse what would be ignored or misread."""
    for name in _ABOUT_VARIABLES:
        if options.get(name) is not None:
            raise TypeError(
                f"{name} cannot be used with a formula, whose chains start near the mode in coordinates of their own. "
                "Pass the model instead of the formula: bf.build_model(formula, data)."
            )
    return without_needed(options)


def for_pymc(options: Mapping[str, object]) -> dict[str, object]:
    """With ``save_warmup``, which is nutpie's word, as ``pm.sample`` has it."""
    chosen = dict(options)
    if chosen.pop("save_warmup", False):
        if chosen.get("nuts_sampler") in ("numpyro", "blackjax"):
            raise TypeError(f"{chosen['nuts_sampler']} does not return its warm-up, so save_warmup cannot be used.")
        chosen["discard_tuned_samples"] = False
    return chosen

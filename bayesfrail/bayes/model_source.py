"""Where a fit's ``pm.Model`` comes from, how to refit it, and what a file can hold of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from uuid import uuid4

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes import serialization
from bayesfrail.bayes.cross_validation.refits import Refit, Refitter, refit_formula
from bayesfrail.bayes.model import build
from bayesfrail.bayes.model.priors import user_priors
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.nuts import SamplerSettings
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.results.saving.contents import JsonRecord

MODEL_NOT_SAVED_MESSAGE = "A file holds no code. Write the model again, and call bf.from_pymc(model, fit.idata)."


class ModelSource(ABC):
    """A fit's means of obtaining its ``pm.Model``."""

    @abstractmethod
    def pymc_model(self) -> pm.Model:
        """Return the model that the user sees as ``fit.model``."""

    @abstractmethod
    def pymc_model_as_fitted(self) -> pm.Model:
        """Return a model whose data containers are certain to hold the data that were fitted."""

    @abstractmethod
    def refitter(self, options: Mapping[str, object]) -> Refitter:
        """Return a function that refits the model with these options of the sampler, or raise if none can."""

    @abstractmethod
    def to_record(self) -> JsonRecord:
        """Return what a file can hold of the model, and warn if the loaded fit will lack something."""


@dataclass(frozen=True)
class FormulaModelSource(ModelSource):
    """The source that rebuilds the ``pm.Model`` from a formula's model and the user's priors.

    In ``given_priors``, None is a prior that a file could not hold. ``has_heavy_tails`` is false for an older saved
    fit, whose default priors on coefficients and random-walk steps are normal and not Student's t.
    """

    formula_model: Model
    given_priors: dict[str, TensorVariable | None]
    has_heavy_tails: bool = True

    def _priors(self) -> Priors:
        unsaved_keys = [key for key, dist in self.given_priors.items() if dist is None]
        if unsaved_keys:
            raise ValueError(
                f"The file could not hold the prior on {', '.join(unsaved_keys)}. Rebuild the model with build_model."
            )
        return Priors(self.formula_model, self.given_priors, self.has_heavy_tails)

    def pymc_model(self) -> pm.Model:
        return build.build_pymc_model(self._priors())

    def pymc_model_as_fitted(self) -> pm.Model:
        return self.pymc_model()

    def refitter(self, options: Mapping[str, object]) -> Refitter:
        return partial(refit_formula, self._priors(), sampler_options.check(options), uuid4())

    def to_record(self) -> JsonRecord:
        prior_records = {
            key: None if dist is None else user_priors.prior_to_record(dist) for key, dist in self.given_priors.items()
        }
        return {"given_priors": prior_records, "heavy_tails": self.has_heavy_tails}

    @classmethod
    def from_record(cls, formula_model: Model, record: JsonRecord) -> "FormulaModelSource":
        """Restore the source from what ``to_record`` returned."""
        prior_records = record["given_priors"].items()
        given_priors = {
            key: None if saved is None else user_priors.prior_from_record(saved) for key, saved in prior_records
        }
        return cls(formula_model, given_priors, record.get("heavy_tails", False))


class CustomModelSource(ModelSource):
    """The source that keeps a ``pm.Model`` which the user wrote or altered.

    A file cannot hold that model. ``lost`` says what a loaded fit will lack, for the warning on saving. ``refit``
    takes the model and the sampler's options, and then the arguments of a ``Refitter``.
    """

    def __init__(self, model: pm.Model, lost: str, refit: Callable[..., Refit]) -> None:
        self._refit_model = refit
        self._model = model
        self._lost = lost
        self._fitted_data = {container.name: container.get_value() for container in _containers(model)}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_model": serialization.serialize_model(self._model)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state, _model=serialization.deserialize_model(state["_model"]))

    def pymc_model(self) -> pm.Model:
        return self._model

    def pymc_model_as_fitted(self) -> pm.Model:
        for name, fitted in self._fitted_data.items():
            if not np.array_equal(self._model[name].get_value(), fitted, equal_nan=True):
                raise ValueError(f"The model's pm.Data {name!r} has changed since it was fitted. Set it back first.")
        return self._model

    def _refit(self, options: Mapping[str, object], counts: Array, settings: SamplerSettings) -> Refit:
        return self._refit_model(self._model, options, counts, settings)

    def refitter(self, options: Mapping[str, object]) -> Refitter:
        self.pymc_model_as_fitted()
        if "step" in options:
            raise TypeError("step belongs to the model with all its rows, so a refit cannot use it. Leave it out.")
        return partial(self._refit, options)  # a method, since only this class can pickle the model

    def to_record(self) -> JsonRecord:
        warn(f"The loaded fit will have everything but {self._lost}. {MODEL_NOT_SAVED_MESSAGE}")
        return {}


def _containers(model: pm.Model) -> list[TensorVariable]:
    return [variable for variable in model.data_vars if hasattr(variable, "get_value")]


class MissingModelSource(ModelSource):
    """The source of a fit that was loaded without its ``pm.Model``. Asking for the model raises an error."""

    def pymc_model(self) -> pm.Model:
        raise ValueError(f"This fit was loaded without its pm.Model. {MODEL_NOT_SAVED_MESSAGE}")

    def pymc_model_as_fitted(self) -> pm.Model:
        return self.pymc_model()

    def refitter(self, options: Mapping[str, object]) -> Refitter:
        raise ValueError(
            f"This fit was loaded without its pm.Model, so it cannot be refitted. {MODEL_NOT_SAVED_MESSAGE}"
        )

    def to_record(self) -> JsonRecord:
        return {}

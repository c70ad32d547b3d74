"""The variables of a model, each some elements of a block of parameters that share a prior or are fixed.

A *block* is an array of parameters under one name, such as ``beta``. A prior's *parents* are the random variables
within it, which the model samples as hyperparameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors import description, hyperpriors, user_priors
from bayesfrail.bayes.model.priors.parametrizations import SampledBlock
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK, PYTHON_MODE

HyperparameterValues = Mapping[TensorVariable, TensorLike]  # the value of each parent of the user's priors
PriorArguments = tuple[tuple[str, float], ...]  # of a default prior, by name

_N_SEEDS = 2**30  # among which pm.draw chooses


class _RepeatedDraw:
    """A function that draws a variable as ``pm.draw`` would, but is compiled only once. Hold ``GRAPH_BUILD_LOCK``."""

    def __init__(self, variable: TensorVariable) -> None:
        self._function = pm.pytensorf.compile([], variable, mode=PYTHON_MODE)
        self._generators = list(pm.pytensorf.collect_default_updates([variable]))

    def __call__(self, rng: np.random.Generator) -> Array:
        pm.pytensorf.reseed_rngs(self._generators, rng.integers(_N_SEEDS))
        return np.ravel(self._function())


@cache
def _compile_default_draw(family: str, arguments: PriorArguments) -> _RepeatedDraw:
    return _RepeatedDraw(getattr(pm, family).dist(**{name: np.float64(value) for name, value in arguments}))


@lru_cache(maxsize=64)
def _compile_user_draw(variable: "UserPriorVariable") -> _RepeatedDraw:
    """Compile the draw of a prior that has no parents. It is kept here, so that the variable stays quick to pickle."""
    return _RepeatedDraw(variable.distribution({}))


def _draw_default(family: str, arguments: PriorArguments, rng: np.random.Generator) -> Array:
    """Draw one number from a default prior."""
    with GRAPH_BUILD_LOCK:
        return _compile_default_draw(family, arguments)(rng)


@dataclass(frozen=True, eq=False)
class FreeVariable:
    """Elements of a block that have its default prior.

    Attributes
    ----------
    name : str
        The variable's name in the ``pm.Model``.
    sampled_block : SampledBlock
    source_block : ParameterBlock
        The sampled block's ``default_block`` or ``reported_block``, whichever these elements are sampled in.
    indices : list of int
        The positions of the elements in that block, flattened.
    has_heavy_tails : bool
        If false, a normal takes the place of Student's t.
    """

    name: str
    sampled_block: SampledBlock
    source_block: ParameterBlock
    indices: list[int]
    has_heavy_tails: bool = field(default=True, kw_only=True)

    @property
    def has_block_dims(self) -> bool:
        """Whether the variable has its block's dimensions. Otherwise it is a plain vector."""
        return len(self.indices) == self.source_block.size

    @cached_property
    def block(self) -> ParameterBlock:
        """The block of just this variable's elements."""
        if self.has_block_dims:
            return self.source_block
        return ParameterBlock(self.name, self.source_block.role, {f"{self.name}_dim_0": range(len(self.indices))})

    def _select_elements(self, values: float | Array) -> Array:
        """Return this variable's values, ``(len(indices),)``, from a scalar or from values for the whole block."""
        return np.broadcast_to(values, self.source_block.size)[self.indices]

    @property
    def _block_default_prior(self) -> DefaultPrior:
        assert self.source_block.prior is not None
        return self.source_block.prior if self.has_heavy_tails else self.source_block.prior.with_normal_tails()

    @property
    def default_prior(self) -> DefaultPrior:
        """The default prior of this variable's elements, with each argument of shape ``(len(indices),)``."""
        arguments = {name: self._select_elements(value) for name, value in self._block_default_prior.arguments.items()}
        return DefaultPrior(self._block_default_prior.family, arguments)

    def _argument_name(self, argument: str) -> str:
        return f"{self.name}_prior_{argument}"

    def data_dependent_values(self) -> dict[str, Array]:
        """Return the prior's arguments that depend on the data, by the names of their constants in ``distribution``."""
        return {
            self._argument_name(argument): self._select_elements(value) if np.ndim(value) else np.array(value, float)
            for argument, value in self._block_default_prior.arguments.items()
        }

    def distribution(self, parents: HyperparameterValues) -> TensorVariable:
        """Return a new random variable with this prior."""
        constants = {
            name: pt.constant(value, name=name, dtype="float64") for name, value in self.data_dependent_values().items()
        }
        arguments = {
            argument: constants[self._argument_name(argument)] for argument in self._block_default_prior.arguments
        }
        return getattr(pm, self._block_default_prior.family).dist(**arguments, shape=self.block.shape)

    def draw(self, normals: Array, parents: HyperparameterValues, rng: np.random.Generator) -> Array:
        """Draw a value of each element, ``(len(indices),)``.

        A normal or log-normal prior only rescales the standard ``normals``, of that shape, and so needs no graph.
        """
        prior = self._block_default_prior
        if prior.arguments.keys() != {"mu", "sigma"}:
            names = list(prior.arguments)
            by_element = zip(*(self._select_elements(value).tolist() for value in prior.arguments.values()))
            return np.concatenate([_draw_default(prior.family, tuple(zip(names, row)), rng) for row in by_element])
        mu = self._select_elements(prior.arguments["mu"])
        sigma = self._select_elements(prior.arguments["sigma"])
        return self.source_block.link.invert(mu + sigma * normals)

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        """Return each element's prior as text, to three digits. ``names`` names the hyperparameters."""
        by_element = zip(*map(self._select_elements, self._block_default_prior.arguments.values()))
        return [
            description.format_distribution(
                self._block_default_prior.family, [float(f"{value:.3g}") for value in arguments]
            )
            for arguments in by_element
        ]

    @property
    def is_hierarchical(self) -> bool:
        """Whether the prior has a location and a scale, and depends on a hyperparameter."""
        return False

    @property
    def has_full_support(self) -> bool:
        """Whether the prior's support is the whole of the parameter's range."""
        return True

    def start_and_scale(self) -> tuple[Array, Array]:
        """Return each element's starting point, near the data, and its typical scale, after PyMC's transform."""
        start = self._block_default_prior.arguments.get("mu", 0.0)
        return self._select_elements(start), self._select_elements(self.source_block.typical_scale)


@dataclass(frozen=True, eq=False)
class UserPriorVariable(FreeVariable):
    """Elements that have the prior ``dist``, which the user gave under ``key``."""

    key: str
    dist: TensorVariable

    def check(self) -> None:
        """Raise ``ValueError`` unless the prior is a distribution of the right size within the parameter's range."""
        user_priors.check_type_and_shape(self.key, self.dist, len(self.indices))
        user_priors.check_support(self.key, self._support, self.source_block.bounds)

    @cached_property
    def _support(self) -> tuple[float, float]:
        return user_priors.support(self._tightened_dist)

    @cached_property
    def _tightened_dist(self) -> TensorVariable:
        return user_priors.tighten_truncation(self.dist)

    @cached_property
    def _record(self) -> user_priors.PriorRecord | None:
        return user_priors.prior_to_record(self.dist)

    @cached_property
    def has_block_dims(self) -> bool:
        """Whether the variable has its block's dimensions. A vector of priors needs a record to be reshaped."""
        can_reshape = self.dist.ndim == 0 or len(self.source_block.dims) == 1 or self._record is not None
        return can_reshape and super().has_block_dims

    def data_dependent_values(self) -> dict[str, Array]:
        return {}

    def distribution(self, parents: HyperparameterValues) -> TensorVariable:
        return user_priors.resize_prior(hyperpriors.replace_parents(self._tightened_dist, parents), self.block.shape)

    def draw(self, normals: Array, parents: HyperparameterValues, rng: np.random.Generator) -> Array:
        with GRAPH_BUILD_LOCK:
            if hyperpriors.random_parents(self.dist):
                return _RepeatedDraw(self.distribution(parents))(rng)
            return _compile_user_draw(self)(rng)

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        if self.dist.type.shape in [(), (1,)]:
            shared = description.format_prior(self.dist, names)
            return [shared for _ in self.indices]
        return [description.format_prior(self.dist, names, element) for element in range(len(self.indices))]

    @property
    def is_hierarchical(self) -> bool:
        components = user_priors.decompose_prior(self.dist)
        if components is None or components.is_truncated or not hyperpriors.random_parents(self.dist):
            return False
        return components.family in hyperpriors.LOCATION_SCALE_PARAMETERS

    @property
    def has_full_support(self) -> bool:
        return self._support == self.source_block.bounds

    def start_and_scale(self) -> tuple[Array, Array]:
        if self.is_hierarchical:  # it is sampled in units of its prior's scale
            return self._select_elements(0.0), self._select_elements(1.0)
        block = self.source_block
        if self._support == (-np.inf, np.inf):
            return self._select_elements(block.start), self._select_elements(block.typical_scale)
        if self._support == (0, np.inf) and self.has_full_support:
            return block.link.log_of_inverse(self._select_elements(block.start)), self._select_elements(1.0)
        return self._select_elements(0.0), self._select_elements(1.0)


class Hyperparameter(UserPriorVariable):
    """A random variable within the user's prior on ``key``."""

    @classmethod
    def from_distribution(cls, name: str, key: str, dist: TensorVariable) -> "Hyperparameter":
        """Make a hyperparameter from a prior's parent, which must be a scalar or a vector of known length."""
        if None in dist.type.shape or dist.ndim > 1:
            raise ValueError(f"A random parameter of the prior on {key} must be a scalar, or a vector of known length.")
        block = ParameterBlock(
            name, Role.HYPERPARAMETER, {f"{name}_dim_0": range(length) for length in dist.type.shape}
        )
        return cls(name, SampledBlock(block), block, list(range(block.size)), key, dist)

    def start_and_scale(self) -> tuple[Array, Array]:
        """Start at the prior's support point, or at 0 if the prior has parents too."""
        if hyperpriors.random_parents(self.dist):
            return self._select_elements(0.0), self._select_elements(1.0)
        return self._select_elements(
            user_priors.unconstrained_support_point(self._tightened_dist)
        ), self._select_elements(1.0)


@dataclass(frozen=True, eq=False)
class FixedVariable(FreeVariable):
    """Elements that are fixed at ``values``. They are constants of the ``pm.Model``, and not variables."""

    values: Array

    def data_dependent_values(self) -> dict[str, Array]:
        return {f"{self.name}_fixed": self.values}

    def as_constant(self) -> TensorVariable:
        """Return the values as a named PyTensor constant."""
        ((name, values),) = self.data_dependent_values().items()
        return pt.constant(values, name=name, dtype="float64")

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        return [f"fixed at {value:g}" for value in self.values]

"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Tensor: TypeAlias = Any  # a PyTensor variable, or anything that converts to one

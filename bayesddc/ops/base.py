"""What the Ops share: their inputs' types, and the registration of their compiled forms."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesddc._compat.numba import register_form
from bayesddc.kernels.jit import SOURCE_HASH, source_hash
from bayesddc.model.language.term import Tensor

# PyTensor's key for a compiled form ignores the kernels, so this joins it.
CACHE_VERSION = int(SOURCE_HASH + source_hash(Path(__file__).parent), 16)
NONE = np.empty(0)  # an optional input that is absent
NO_ROWS = np.empty((1, 0))  # the same in a batch


def compiled_form[F: Callable[..., Any]](op_type: type, kernel: Any = None) -> Callable[[F], F]:
    """Decorate the maker of an Op's compiled form: see ``_compat.numba.register_form``."""

    def register(make: F) -> F:
        register_form(op_type, make, kernel, CACHE_VERSION)
        return make

    return register


def as_inputs(pattern: Any, *numbers: Any) -> list[Tensor]:
    """A pattern and some numbers as tensors of the kernels' types."""
    floats = [pt.as_tensor(number).astype("float64") for number in numbers]
    return [pt.as_tensor(pattern).astype("uint32"), *floats]


def as_arrays(inputs: Sequence[Any]) -> list[Any]:
    """Inputs as the kernels take them."""
    return [float(x) if np.ndim(x) == 0 else np.require(x, requirements=["C", "W"]) for x in inputs]


def store(outputs: list[list[Any]], results: Sequence[Any]) -> None:
    """Hand a kernel's results to PyTensor."""
    for output, result in zip(outputs, results, strict=True):
        output[0] = np.asarray(result)


def or_absent(cotangents: Sequence[Tensor], absent: Any = NONE) -> list[Any]:
    """Gradients in some outputs, with an empty array for each output that nothing uses."""
    return [absent if isinstance(g.type, DisconnectedType) else g for g in cotangents]


class OfVectors(Op):
    """An Op whose first input holds integers, and of whose inputs only the second varies."""

    __props__: tuple[str, ...] = ()
    results = 1

    def make_node(self, *inputs: Any) -> Apply:
        """All inputs and outputs are vectors."""
        return Apply(self, as_inputs(*inputs), [pt.dvector() for _ in range(self.results)])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """A second output is only work."""
        return [[k == 1, False][: self.results] for k in range(len(node.inputs))]

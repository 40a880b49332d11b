"""What `mri.sensitivity` may be given as the change of a `Form`, or of a sum that has some."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl

from mri.errors import InputError
from mri.parallel import Array
from mri.problems.fem.assembly import Assembly
from mri.problems.fem.blocks import Block
from mri.problems.fem.expressions import replaced
from mri.problems.fem.gradient import Gradient
from mri.problems.fem.model import Model


def matrix_of(change: Any, models: list[Model]) -> Callable[[complex], sp.csr_array]:
    """Gives the rows of a bilinear form at z. The first model has the conditions. Collective."""
    host = models[0]
    return Assembly(_blocks(change, models), host.z, host.constraints, hold=False).rows


def gradient_of(
    change: Any, models: list[Model]
) -> Callable[[complex, Array, Array], Array] | None:
    """Gives the gradient of yᴴT(z)x from z, y and x. None if the change is a single parameter.

    The first model has the conditions. Collective.
    """
    host = models[0]
    if isinstance(change, dolfinx.fem.Function) or (
        isinstance(change, dolfinx.fem.Constant) and change.ufl_shape
    ):
        parts = [part for model in models for part in model.gradients(change)]
        if not parts:
            raise InputError(f"change is a {type(change).__name__} that the form does not contain")
    elif thirds := {a for form in _forms(change) for a in form.arguments() if a.number() == 2}:
        third, *others = thirds
        if others or not isinstance(third.ufl_function_space(), dolfinx.fem.FunctionSpace):
            raise InputError("change must be the derivative with respect to one field at a time")
        direction = dolfinx.fem.Function(third.ufl_function_space())
        blocks = _blocks(_mapped(change, partial(replaced, old=third, new=direction)), models)
        parts = [Gradient(blocks, host.z, direction, host.constraints.spaces)]
    else:
        return None

    def gradient(z: complex, left: Array, right: Array) -> Array:
        # T is LᵀAP, where L is P with the inverse phases.
        inverses = tuple(1 / phase for phase in host.constraints.phases())
        test = host.constraints.prolonged(left.conj(), inverses)
        trial = host.constraints.prolonged(right)
        return np.sum([part.at(z, test, trial) for part in parts], axis=0)

    return gradient


def _blocks(change: Any, models: list[Model]) -> list[Block]:
    """With the first model's z in place of those of the others."""
    for model in models[1:]:
        change = _mapped(change, partial(replaced, old=model.z, new=models[0].z))
    return models[0].bilinear(change)


def _forms(change: Any) -> list[Any]:
    if isinstance(change, list | tuple):
        return [form for item in change for form in _forms(item)]
    return [change] if isinstance(change, ufl.Form) else []


def _mapped(change: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(change, list | tuple):
        return [_mapped(item, function) for item in change]
    return function(change) if isinstance(change, ufl.Form) else change

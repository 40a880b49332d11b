"""A form as users give it, cut into the blocks that DOLFINx can compile."""

from typing import Any, NamedTuple

import ufl

from mri.errors import InputError
from mri.problems.fem.integrals import with_tags


class Block(NamedTuple):
    """Integrals over one mesh. `place` has the index of each argument's space, the test's first."""

    place: tuple[int, ...]
    form: Any


def blocks_of(form: Any, arity: int) -> list[Block] | None:
    """None unless it is a form with so many arguments, or lists of them that are nested so deep."""
    if isinstance(form, ufl.Form):
        arguments = form.arguments()
        if len({argument.number() for argument in arguments}) != arity:
            return None
        if arguments[0].part() is None:
            return _by_mesh((0,) * arity, form)
        form = ufl.extract_blocks(with_tags(form))
    return _listed(form, arity, ()) or None


def _listed(item: Any, arity: int, place: tuple[int, ...]) -> list[Block] | None:
    if len(place) < arity:
        if not isinstance(item, list | tuple):
            return None
        parts = [_listed(part, arity, (*place, i)) for i, part in enumerate(item)]
        return None if None in parts else [block for part in parts for block in part or []]
    if item is None or isinstance(item, ufl.ZeroBaseForm) or (isinstance(item, int) and not item):
        return []
    if not isinstance(item, ufl.Form):
        return None
    return _by_mesh(place, item) if item.empty() or len(item.arguments()) == arity else None


def _by_mesh(place: tuple[int, ...], form: Any) -> list[Block]:
    meshes: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        meshes.setdefault(integral.ufl_domain(), []).append(integral)
    return [Block(place, ufl.Form(integrals)) for integrals in meshes.values()]


def spaces_of(blocks: list[Block]) -> list[Any]:
    """The space of each row of blocks, which must be that of the column too."""
    found: dict[int, Any] = {}
    for place, form in blocks:
        for index, argument in zip(place, form.arguments(), strict=True):
            space = argument.ufl_function_space()
            if found.setdefault(index, space) != space:
                where = f", in row and column {index} of its blocks" if len(blocks) > 1 else ""
                raise InputError(
                    f"the form's trial and test functions must come from the same space{where}"
                )
    for axis, line in enumerate(["row", "column"]):
        if empty := set(range(1 + max(found))) - {block.place[axis] for block in blocks}:
            raise InputError(f"{line} {min(empty)} of the form's blocks is empty, so T is singular")
    return [found[index] for index in sorted(found)]

"""Naming the likely cause when a solve is refused because a body of an assembly floats."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from nhcs_fem.support.errors import InputError

if TYPE_CHECKING:
    from nhcs_fem.mesh.mesh import Mesh


@contextmanager
def explaining_unjoined_bodies(mesh: "Mesh") -> Iterator[None]:
    """Add the mesh's warning about unjoined bodies to such a refusal, since a refused solve prints no warnings."""
    from nhcs_fem.mesh.checks import unjoined_warnings

    try:
        yield
    except InputError as error:
        warnings = unjoined_warnings(mesh)
        is_floating = "is floating" in str(error)
        if not warnings or not is_floating or mesh.piece.max() == 0:
            raise
        raise InputError(
            f"{error}\nThe likely cause is that its bodies touch but do not share their nodes. {warnings[0]}"
        ) from error

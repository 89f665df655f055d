"""Exodus II: element blocks, side sets and node sets, each a group under its own number."""

from pathlib import Path
from typing import Any

import numpy as np

from nhcs_fem.mesh.listing import Block, Listing, NamedSet
from nhcs_fem.mesh.split import SHAPES, sides
from nhcs_fem.support.errors import InputError

_SHAPES = {
    "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid", "WED": "wedge",
    "HEX": "hexahedron", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line",
}  # fmt: skip
_SIDES = {
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
}


def read_exodus(path: Path) -> Listing:
    """Read the mesh, and none of the results."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            return _listing(file.variables, path.name)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, IndexError, AttributeError, ValueError) as error:
        raise InputError(f"{path.name} cannot be read as an Exodus mesh: {error!s:.200}. Export it again.") from error


def _listing(data: Any, name: str) -> Listing:
    axes = (
        data["coord"][:] if "coord" in data else [data[key][:] for key in ("coordx", "coordy", "coordz") if key in data]
    )
    listing, blocks, first = Listing(np.array(axes).T), [], 0
    for number, tag, label in _entities(data, "eb", "connect"):
        nodes = np.asarray(data[f"connect{number}"][:], np.int64) - 1
        kind = str(data[f"connect{number}"].elem_type).upper()
        shape = "triangle" if kind == "SHELL" and nodes.shape[1] == 3 else _SHAPES.get(kind[:3])
        if shape is None or nodes.shape[1] < SHAPES[shape].corners:
            listing.warnings.append(f"{name}: the {kind[:16]} elements of block {tag} are left out.")
        else:
            block = Block(shape, nodes, origin=f"{name}: the {kind[:16]} elements of block {tag}")
            listing.sets.append(NamedSet(label, listing.add(block), tag))
            # A shell's first two sides are its faces.
            shell = "SHELL" in kind or (shape == "triangle" and len(axes) == 3 and np.ptp(listing.points[:, 2]) > 0)
            faces = (tuple(range(SHAPES[shape].corners)),) * (2 if shell else 0)
            blocks.append((first, nodes, faces + _SIDES.get(shape, ())))
        first += len(nodes)
    for number, tag, label in _entities(data, "ss", "elem_ss"):
        elements, side_of = (np.asarray(data[f"{key}{number}"][:], np.int64) - 1 for key in ("elem_ss", "side_ss"))
        pieces = [
            Block(
                *sides(
                    nodes[elements[(side_of == i) & (start <= elements) & (elements < start + len(nodes))] - start],
                    side,
                )
            )
            for start, nodes, table in blocks
            for i, side in enumerate(table)
        ]
        listing.sets.append(NamedSet(label, listing.add(*pieces), tag))
    for number, tag, label in _entities(data, "ns", "node_ns"):
        listing.sets.append(NamedSet(label, listing.add_nodes(data[f"node_ns{number}"][:] - 1), tag))
    return listing


def _entities(data: Any, prefix: str, variable: str) -> list[tuple[int, int, str | None]]:
    """The place, the number and the name of each block or set that is not empty."""
    tags = data[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in data else []
    names = data[f"{prefix}_names"][:] if f"{prefix}_names" in data else []
    labels = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in names]
    places = sorted(int(key[len(variable) :]) for key in data if key.removeprefix(variable).isdecimal())
    return [
        (
            n,
            tags[n - 1] if n <= len(tags) and tags[n - 1] > 0 else n,
            labels[n - 1] or None if n <= len(labels) else None,
        )
        for n in places
    ]

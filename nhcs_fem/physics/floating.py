"""Finding and naming what a problem leaves free to float."""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.geometry import rigid_motions
from nhcs_fem.mesh.mesh import Mesh, place
from nhcs_fem.mesh.simplices import distinct
from nhcs_fem.support.arrays import Array

LOOSE = 1e-14  # the share of a support's stiffness below which it is rounding: a lever of 1e-7
MAX_HINGED = 300  # with more pieces than this, hinges are left for the solver's residual to reveal


def component_name(mesh: Mesh, component: int) -> str:
    """How a message points at a connected component."""
    count, inside = mesh.component.max() + 1, mesh.component == component
    if count == 1:
        return mesh.name
    regions = [g.label for g in mesh.groups if g.cells is not None and inside[g.simplices[:, 0]].any()]
    return f"component {component + 1} of {count} in {mesh.name}, around {place(mesh.points[inside].mean(axis=0))}" + (
        f" in region {regions[0]}," if regions else ","
    )


def free_motion(mesh: Mesh, fixed: Array) -> str:
    """Describe a rigid motion that the fixed unknowns allow, or return nothing if there is none."""
    axes, motions = mesh.dimension, 3 * mesh.dimension - 3
    pieces = mesh.piece.max() + 1
    owners = np.column_stack([np.arange(len(mesh.points)), mesh.component])  # (vertex, rigid body) pairs
    if mesh.component.max() + 1 < pieces <= MAX_HINGED:
        owners = np.column_stack([mesh.cells.ravel(), np.repeat(mesh.piece, axes + 1)])
        owners = owners[distinct(owners)[0]]
    vertex, body = owners.T
    sizes = np.bincount(body)
    centres = np.column_stack([np.bincount(body, x[vertex]) / sizes for x in mesh.coordinates.T])
    reach = np.sqrt(
        sum(np.bincount(body, (x[vertex] - c[body]) ** 2) for x, c in zip(mesh.coordinates.T, centres.T, strict=True))
        / sizes
    )

    def moved(pairs: Array, axis: Array) -> sparse.csr_array:
        """How the bodies' motions move some of their vertices, each along one axis."""
        arms = (mesh.coordinates[vertex[pairs]] - centres[body[pairs]]) / reach[body[pairs], None]
        rows = rigid_motions(arms)[np.arange(len(pairs)), axis]
        columns = body[pairs, None] * motions + np.arange(motions)
        starts = np.arange(len(pairs) + 1) * motions
        return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(pairs), len(sizes) * motions))

    shared = np.repeat(np.flatnonzero(np.diff(vertex) == 0), axes)
    along = np.arange(len(shared)) % axes
    ties = sparse.vstack(
        [moved(np.searchsorted(vertex, fixed // axes), fixed % axes), moved(shared, along) - moved(shared + 1, along)]
    )
    stiffness = (ties.T @ ties).tocsr()
    component_of = np.empty(len(sizes), dtype=np.int64)
    component_of[body] = mesh.component[vertex]
    for component in range(component_of.max() + 1):
        unknowns = np.flatnonzero(np.repeat(component_of == component, motions))
        values, vectors = np.linalg.eigh(stiffness[unknowns][:, unknowns].toarray())
        loose = vectors[:, values <= LOOSE * values[-1]]
        if loose.size:
            motion = _describe(mesh, loose.reshape(-1, motions, loose.shape[1]))
            return f"{component_name(mesh, component)} is floating: {motion}"
    return ""


def _describe(mesh: Mesh, loose: Array) -> str:
    """Put free motions (bodies, motions, count) into words."""
    axes = mesh.dimension
    slides = [axis for axis in range(axes) if (loose[:, axis].sum(axis=0) ** 2).sum() > len(loose) * (1 - 1e-6)]
    words = [f"translate along {_direction(mesh.frame[axis])}" for axis in slides]
    if loose.shape[2] > len(slides):
        if len(loose) > 1:
            words.append("rotate, or fold where its pieces touch only at a point or along an edge")
        else:
            turns = np.linalg.svd(loose[0, axes:])[0][:, : loose.shape[2] - len(slides)].T
            turns = np.eye(3) if len(turns) == 3 else turns
            words += [f"rotate about {_direction(np.cross(*mesh.frame) if axes == 2 else turn)}" for turn in turns]
    return "it is free to " + " and to ".join(words)


def _direction(vector: Array) -> str:
    return "xyz"[np.abs(vector).argmax()] if np.abs(vector).max() > 1 - 1e-6 else place(np.round(vector, 3))


def rigid_modes(mesh: Mesh, cells: Array, motions: Array, tied: Array, most: int) -> Array:
    """Up to so many motions of whole components that leave the tied unknowns still. Shape: (count, unknowns).

    `motions` (nodes, components, fields) have no strain, and `cells` hold the nodes.
    """
    nodes, width, fields = motions.shape
    component, found = np.empty(nodes, np.int64), [np.empty((0, nodes * width))]
    component[cells] = mesh.component[cells[:, :1]]
    component, flat = component.repeat(width), motions.reshape(-1, fields)
    for number in range(component.max() + 1):
        if sum(map(len, found)) >= most:
            break
        own = np.flatnonzero(component == number)
        basis = np.zeros(flat.shape)
        basis[own] = np.linalg.qr(flat[own])[0]
        squares, mixtures = np.linalg.eigh(basis[tied].T @ basis[tied])
        found.append((basis @ mixtures[:, squares <= LOOSE * squares[-1]]).T)
    return np.vstack(found)[:most]

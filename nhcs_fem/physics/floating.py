"""Finding and naming what a problem leaves free to float."""

import numpy as np
from scipy import sparse

from nhcs_fem.mesh.geometry import rigid_body_modes
from nhcs_fem.mesh.mesh import Mesh, format_point, label_components
from nhcs_fem.mesh.simplices import number_distinct_rows
from nhcs_fem.utils.arrays import Array, SparseMatrix

LOOSE = 1e-14  # the share of a support's stiffness below which it is rounding: a lever of 1e-7
LOOSE_ON_CURVES = (
    1e-9  # the same for mixtures of unknowns, such as rollers, whose normals are only fitted
)
MAX_HINGED = 300  # with more pieces than this, hinges are left for the solver's residual to reveal


def component_name(mesh: Mesh, component: int) -> str:
    """How a message points at a connected component."""
    count, inside = mesh.component_of_vertex.max() + 1, mesh.component_of_vertex == component
    if count == 1:
        return mesh.name
    regions = [
        g.label
        for g in mesh.groups
        if g.cell_indices is not None and inside[g.simplices[:, 0]].any()
    ]
    return (
        f"component {component + 1} of {count} in {mesh.name}, around {format_point(mesh.points[inside].mean(axis=0))}"
        + (f" in region {regions[0]}," if regions else ",")
    )


def _families(mesh: Mesh, tied: SparseMatrix) -> Array:
    """A number for each component, which is the same for those that are tied to one another."""
    own = mesh.component_of_vertex[tied.indices // (tied.shape[1] // len(mesh.points))]
    first = own[np.repeat(tied.indptr[:-1], np.diff(tied.indptr))]
    return np.asarray(
        label_components(np.column_stack([first, own]), mesh.component_of_vertex.max() + 1)
    )


def _looseness(tied: SparseMatrix) -> float:
    return LOOSE if tied.nnz == tied.shape[0] else LOOSE_ON_CURVES


def ungrounded(mesh: Mesh, tied: SparseMatrix) -> int | None:
    """A component on which a constant meets every tie. `tied` has a column for each vertex."""
    family, grounding = _families(mesh, tied), np.abs(tied.sum(axis=1)) > LOOSE_ON_CURVES**0.5
    loose = np.flatnonzero(
        ~np.isin(
            family, family[mesh.component_of_vertex[tied.indices[tied.indptr[:-1][grounding]]]]
        )
    )
    return int(loose[0]) if len(loose) else None


def free_motion(mesh: Mesh, tied: SparseMatrix) -> str:
    """Describe a rigid motion that meets every tie, or return nothing if there is none."""
    axes, motions = mesh.dimension, 3 * mesh.dimension - 3
    pieces = mesh.piece_of_cell.max() + 1
    owners = np.column_stack(
        [np.arange(len(mesh.points)), mesh.component_of_vertex]
    )  # (vertex, rigid body) pairs
    if mesh.component_of_vertex.max() + 1 < pieces <= MAX_HINGED:
        owners = np.column_stack([mesh.cells.ravel(), np.repeat(mesh.piece_of_cell, axes + 1)])
        owners = owners[number_distinct_rows(owners)[0]]
    vertex, body = owners.T
    sizes = np.bincount(body)
    centres = np.column_stack([np.bincount(body, x[vertex]) / sizes for x in mesh.coordinates.T])
    reach = np.sqrt(
        sum(
            np.bincount(body, (x[vertex] - c[body]) ** 2)
            for x, c in zip(mesh.coordinates.T, centres.T, strict=True)
        )
        / sizes
    )

    def moved(pairs: Array, axis: Array) -> sparse.csr_array:
        """How the bodies' motions move some of their vertices, each along one axis."""
        arms = (mesh.coordinates[vertex[pairs]] - centres[body[pairs]]) / reach[body[pairs], None]
        rows = rigid_body_modes(arms)[np.arange(len(pairs)), axis]
        columns = body[pairs, None] * motions + np.arange(motions)
        starts = np.arange(len(pairs) + 1) * motions
        return sparse.csr_array(
            (rows.ravel(), columns.ravel(), starts), (len(pairs), len(sizes) * motions)
        )

    shared = np.repeat(np.flatnonzero(np.diff(vertex) == 0), axes)
    along = np.arange(len(shared)) % axes
    used = np.unique(tied.indices)
    held = tied[:, used] @ moved(np.searchsorted(vertex, used // axes), used % axes)
    ties = sparse.vstack([held, moved(shared, along) - moved(shared + 1, along)])
    stiffness = (ties.T @ ties).tocsr()
    component_of = np.empty(len(sizes), dtype=np.int64)
    component_of[body] = mesh.component_of_vertex[vertex]
    family = _families(mesh, tied)
    for number in range(family.max() + 1):
        unknowns = np.flatnonzero(np.repeat(family[component_of] == number, motions))
        values, vectors = np.linalg.eigh(stiffness[unknowns][:, unknowns].toarray())
        loose = vectors[:, values <= _looseness(tied) * values[-1]]
        if loose.size:
            motion = _describe(mesh, loose.reshape(-1, motions, loose.shape[1]))
            return f"{component_name(mesh, int(np.argmax(family == number)))} is floating: {motion}"
    return ""


def _describe(mesh: Mesh, loose: Array) -> str:
    """Put free motions (bodies, motions, count) into words."""
    axes, count = mesh.dimension, loose.shape[2]
    slides = [
        mesh.frame[i]
        for i in range(axes)
        if (loose[:, i].sum(axis=0) ** 2).sum() > len(loose) * (1 - 1e-6)
    ]
    spins = np.linalg.svd(loose[:, axes:].reshape(-1, count))
    turning, words = int((spins.S > 1e-4).sum()), []
    if len(loose) == 1 and count - turning > len(slides):  # along no axis
        slides = list(
            np.linalg.svd(loose[0, :axes] @ spins.Vh[turning:].T).U.T[: count - turning]
            @ mesh.frame
        )
    if slides:
        words.append(f"translate along {', '.join(map(_direction, slides))}")
    if len(loose) > 1 and count > len(slides):
        words.append("rotate, or fold where its pieces touch only at a point or along an edge")
    elif turning:
        turns = (
            [np.cross(*mesh.frame)]
            if axes == 2
            else np.eye(3)
            if turning == 3
            else spins.U.T[:turning]
        )
        words.append(f"rotate about {', '.join(map(_direction, turns))}")
    return "it is free to " + " and to ".join(words)


def _direction(vector: Array) -> str:
    return (
        "xyz"[np.abs(vector).argmax()]
        if np.abs(vector).max() > 1 - 1e-6
        else format_point(np.round(vector, 3))
    )


def unconstrained_rigid_modes(
    mesh: Mesh,
    component: Array,
    motions: Array,
    constraint_rows: SparseMatrix,
    max_count: int,
    tolerance: float = 0,
) -> Array:
    """Up to so many motions of whole components that meet every tie, or all but do. Shape: (count, unknowns).

    `motions` (nodes, width, fields) have no strain, and each node is in a `component`. The vertices come first.
    """
    nodes, width, fields = motions.shape
    family, found = _families(mesh, constraint_rows), [np.empty((0, nodes * width))]
    component, flat = component.repeat(width), motions.reshape(-1, fields)
    for number in range(family.max() + 1):
        if sum(map(len, found)) >= max_count:
            break
        members = np.flatnonzero(family == number)
        basis = np.zeros((len(flat), len(members) * fields))
        for index, member in enumerate(members):
            own = np.flatnonzero(component == member)
            basis[own, index * fields : (index + 1) * fields] = np.linalg.qr(flat[own])[0]
        missed, sizes = (
            constraint_rows @ basis[: constraint_rows.shape[1]],
            abs(constraint_rows) @ np.abs(basis[: constraint_rows.shape[1]]),
        )
        squares, mixtures = np.linalg.eigh(missed.T @ missed)
        found.append(
            (
                basis
                @ mixtures[
                    :,
                    squares
                    <= (tolerance or _looseness(constraint_rows)) * (sizes**2).sum(axis=0).max(),
                ]
            ).T
        )
    return np.vstack(found)[:max_count]

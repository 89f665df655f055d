"""Meshes, problems and independent answers that tests in several folders use."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import skfem
from skfem.helpers import ddot, dot, grad, sym_grad, trace

import nhcs_fem as nhcs
from nhcs_fem.learning.recipes import SampleCounts, default_recipe
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.curved.element import compute_curved_metric, quadrature_rule

ROOT = Path(__file__).parents[1]
MESHES = ROOT / "meshes"

# These `where` formulas select the sides of the unit square or cube.
LEFT = "x < 1e-9"
RIGHT = "x > 1 - 1e-9"
BOTTOM = "y < 1e-9"
TOP = "y > 1 - 1e-9"


def box(dimension, cells, jitter=0.0):
    """Mesh the unit square or cube with scikit-fem.

    Parameters
    ----------
    dimension
        2 for triangles, or 3 for tetrahedra.
    cells
        The number of divisions along each axis.
    jitter
        How far each interior vertex may move along each axis, as a fraction of a division. This
        makes obtuse cells. The moves are random, but the same at every call.
    """
    mesh_type = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    axes = [np.linspace(0, 1, cells + 1)] * dimension
    grid = mesh_type.init_tensor(*axes)
    interior = grid.interior_nodes()
    moves = np.random.default_rng(0).uniform(-1, 1, (dimension, len(interior)))
    points = grid.p.copy()
    points[:, interior] += jitter / cells * moves
    return mesh_type(points, grid.t)


def two_region_box(dimension, cells):
    """Mesh the unit square or cube, with regions `soft` where x < 1/2 and `hard` where x > 1/2."""
    regions = {"soft": lambda x: x[0] < 0.5, "hard": lambda x: x[0] > 0.5}
    return box(dimension, cells).with_subdomains(regions)


def remove_cells(mesh, is_removed):
    """Remove some cells of a scikit-fem mesh.

    `test` takes the cells' centres, of shape (axes, cells), and returns a mask of those to remove.
    """
    centres = mesh.p[:, mesh.t].mean(axis=1)
    return mesh.remove_elements(np.flatnonzero(is_removed(centres)))


def box_with_hole(dimension, cells=5):
    """Mesh a plate with a square hole, or a cube with a square tunnel. The mesh is jittered."""

    def is_in_hole(centres):
        return np.abs(centres[:2] - 0.5).max(axis=0) < 0.1

    return remove_cells(box(dimension, cells, jitter=0.1), is_in_hole)


def sphere(refinements):
    """Mesh the surface of the unit sphere, by refining an octahedron and projecting it."""
    corners = np.vstack([np.eye(3), -np.eye(3)])
    faces = [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)]
    octahedron = meshio.Mesh(corners, [("triangle", faces)])
    refined = nhcs.Helmholtz(octahedron, domain={"alpha": 1}, refine=refinements).mesh
    radii = np.linalg.norm(refined.points, axis=1, keepdims=True)
    return meshio.Mesh(refined.points / radii, [("triangle", refined.cells)])


def skfem_stiffness(mesh, elastic, element=None, weight=1.0, nu=0.3):
    """Assemble a stiffness matrix with scikit-fem alone, and return the basis and the matrix.

    Parameters
    ----------
    mesh
        A scikit-fem mesh.
    elastic
        True for elasticity with E = 1, in plane strain or in 3D. False for the Laplacian.
    element
        The scalar element. The default is the mesh's own.
    weight
        A factor on the material: one number, or one for each cell.
    nu
        Poisson's ratio.
    """
    element = element or mesh.elem()
    cell_weights = np.reshape(weight, (-1, 1))
    lame_lambda = nu / (1 + nu) / (1 - 2 * nu)
    twice_shear_modulus = 1 / (1 + nu)

    def laplacian(u, v, _):
        return cell_weights * dot(grad(u), grad(v))

    def elasticity(u, v, _):
        trial_strain = sym_grad(u)
        test_strain = sym_grad(v)
        volumetric_term = lame_lambda * trace(trial_strain) * trace(test_strain)
        shear_term = twice_shear_modulus * ddot(trial_strain, test_strain)
        return cell_weights * (volumetric_term + shear_term)

    if elastic:
        basis = skfem.Basis(mesh, skfem.ElementVector(element))
        return basis, skfem.BilinearForm(elasticity).assemble(basis)
    basis = skfem.Basis(mesh, element)
    return basis, skfem.BilinearForm(laplacian).assemble(basis)


def curved_volume(mesh):
    """Integrate the area or volume of the curved body, and assert that no cell is inside out."""
    gauss_points, gauss_weights = quadrature_rule(mesh.dimension)
    nodes = get_curved_shape(mesh).node_positions(mesh.coordinates, mesh.cells)
    volumes, _ = compute_curved_metric(nodes, gauss_points)
    assert volumes.min() > 0
    return (volumes @ gauss_weights).sum()


def relative_mse(values, truth):
    """Return the relative mean squared error, ‖values − truth‖² / ‖truth‖²."""
    return np.sum((values - truth) ** 2) / np.sum(truth**2)


def small_plate(**changes):
    """Make an elastic plate with a hole, clamped at the bottom and lifted at the top.

    Its parameters are `E`, `nu` and `lift`. A keyword adds an argument of `nhcs.Elasticity`, or
    replaces one, such as the `mesh`.
    """
    mesh = changes.pop("mesh", None) or box_with_hole(2, 10)
    tables = {
        "parameters": {
            "E": {"range": [7e6, 1e7]},
            "nu": {"range": [0.15, 0.35]},
            "lift": {"range": [0.01, 0.25]},
        },
        "domain": {"young": "E", "poisson": "nu"},
        "boundary": {
            "bottom": {"where": BOTTOM, "displacement": [0, 0]},
            "top": {"where": TOP, "uy": "lift"},
        },
    }
    return nhcs.Elasticity(mesh, **(tables | changes))


def brief_recipe(linear_elements, corrector=None, any_load=False, epochs=2, batches=60):
    """Cut the default recipe, which is the settings for a training, to a few samples and steps.

    Parameters
    ----------
    linear_elements, corrector, any_load
        As for `default_recipe`, except that the corrector, which is the CNN inside the learned
        operator, is left out unless `corrector` is True.
    epochs
        The largest number of epochs in a stage. The Hodge stars get 20 steps of L-BFGS for each.
    batches
        The number of batches in an epoch of phase 1. Phase 2 gets a quarter as many.
    """
    recipe = default_recipe(linear_elements, corrector or False, any_load)
    stages = tuple(
        replace(stage, epochs=min(stage.epochs, epochs), batches=batches // stage.phase**2)
        for stage in recipe.stages
    )
    sample_counts = SampleCounts(min(recipe.sample_counts.training, 64), validation=16, test=16)
    shape_counts = None
    if recipe.shape_counts:
        shape_counts = recipe.shape_counts.at_most(SampleCounts(12, validation=4, test=4))
        if any_load:
            loads_per_shape = 4
            limits = [loads_per_shape * count for count in shape_counts]
            sample_counts = sample_counts.at_most(limits)
        else:
            sample_counts = shape_counts
    return replace(
        recipe,
        stages=stages,
        sample_counts=sample_counts,
        shape_counts=shape_counts,
        star_steps=20 * epochs,
        encoder_steps=min(recipe.encoder_steps, epochs * batches),
    )


def start_nhcs_process(*arguments, **options):
    """Start the `nhcs` command in a process of its own, with its output piped as text.

    The keywords go to `subprocess.Popen`.
    """
    command = [sys.executable, "-m", "nhcs_fem", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )

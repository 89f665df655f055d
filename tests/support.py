"""Meshes, problems and independent answers that several test files use."""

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
LEFT, RIGHT, BOTTOM, TOP = "x < 1e-9", "x > 1 - 1e-9", "y < 1e-9", "y > 1 - 1e-9"


def box(dimension, cells, jitter=0.0):
    """A scikit-fem mesh of the unit square or cube. Jitter moves the inner vertices, making obtuse cells."""
    mesh = (skfem.MeshTri if dimension == 2 else skfem.MeshTet).init_tensor(
        *[np.linspace(0, 1, cells + 1)] * dimension
    )
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += (
        jitter / cells * np.random.default_rng(0).uniform(-1, 1, (dimension, len(inner)))
    )
    return type(mesh)(points, mesh.t)


def halves(dimension, cells):
    """A box whose regions `soft` and `hard` meet at x = 1/2."""
    return box(dimension, cells).with_subdomains(
        {"soft": lambda x: x[0] < 0.5, "hard": lambda x: x[0] > 0.5}
    )


def without(mesh, test):
    """The mesh less the cells whose centres pass the test."""
    return mesh.remove_elements(np.flatnonzero(test(mesh.p[:, mesh.t].mean(axis=1))))


def holed(dimension, cells=5):
    """A plate with a square hole, or a cube with a square tunnel."""
    return without(box(dimension, cells, 0.1), lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.1)


def sphere(refinements):
    points = np.vstack([np.eye(3), -np.eye(3)])
    cells = [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)]
    mesh = nhcs.Helmholtz(
        meshio.Mesh(points, [("triangle", cells)]), domain={"alpha": 1}, refine=refinements
    ).mesh
    return meshio.Mesh(
        mesh.points / np.linalg.norm(mesh.points, axis=1, keepdims=True), [("triangle", mesh.cells)]
    )


def skfem_stiffness(mesh, elastic, element=None, weight=1.0, nu=0.3):
    """scikit-fem's basis and matrix: the Laplacian, or plane strain and 3D elasticity with E = 1."""
    element = element or mesh.elem()
    basis = skfem.Basis(mesh, skfem.ElementVector(element) if elastic else element)
    lame, twice_shear = nu / (1 + nu) / (1 - 2 * nu), 1 / (1 + nu)

    def integrand(u, v, _):
        if not elastic:
            return np.reshape(weight, (-1, 1)) * dot(grad(u), grad(v))
        a, b = sym_grad(u), sym_grad(v)
        return np.reshape(weight, (-1, 1)) * (lame * trace(a) * trace(b) + twice_shear * ddot(a, b))

    return basis, skfem.BilinearForm(integrand).assemble(basis)


def measure_of(mesh):
    """The area or volume of the curved body, none of whose cells may be inside out."""
    places, weights = quadrature_rule(mesh.dimension)
    volumes = compute_curved_metric(
        get_curved_shape(mesh).node_positions(mesh.coordinates, mesh.cells), places
    )[0]
    assert volumes.min() > 0
    return (volumes @ weights).sum()


def relative_mse(values, truth):
    return np.sum((values - truth) ** 2) / np.sum(truth**2)


def small_plate(**changes):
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
    return nhcs.Elasticity(changes.pop("mesh", None) or holed(2, 10), **tables | changes)


def brief_recipe(linear_elements, corrector=None, any_load=False, epochs=2, batches=60):
    """The default recipe, cut short. It leaves the CNN out unless asked."""
    recipe = default_recipe(linear_elements, corrector or False, any_load)
    stages = tuple(
        replace(stage, epochs=min(stage.epochs, epochs), batches=batches // stage.phase**2)
        for stage in recipe.stages
    )
    samples = SampleCounts(min(recipe.sample_counts.training, 64), validation=16, test=16)
    shapes = None
    if recipe.shape_counts:
        shapes = recipe.shape_counts.at_most((12, 4, 4))
        samples = samples.at_most([4 * count for count in shapes]) if any_load else shapes
    return replace(
        recipe,
        stages=stages,
        sample_counts=samples,
        shape_counts=shapes,
        star_steps=20 * epochs,
        encoder_steps=min(recipe.encoder_steps, epochs * batches),
    )


def nhcs_process(*arguments, **options):
    """Start the command in a process of its own."""
    command = [sys.executable, "-m", "nhcs_fem", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )

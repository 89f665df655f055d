"""Uniform refinement and bisection of straight-sided meshes."""

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.mesh.bisect import Bisection
from nhcs_fem.mesh.refine import refine_uniformly
from tests.mesh.helpers import group_measures, read_simplices
from tests.support import MESHES, box


@pytest.mark.parametrize("name", ["plate_with_hole", "bracket"])
def test_uniform_refinement_keeps_the_vertices_and_the_measure_of_each_group(name):
    coarse = nhcs.read_mesh(MESHES / f"{name}.msh")
    fine = refine_uniformly(coarse, 1)
    assert len(fine.cells) == len(coarse.cells) * 2**coarse.dimension
    assert np.array_equal(fine.points[: len(coarse.points)], coarse.points)
    assert {group.label: fine.measure(group) for group in fine.groups} == group_measures(coarse)


@pytest.fixture(scope="module", params=[2, 3], ids=["triangles", "tetrahedra"])
def coarse_and_bisected(request):
    """An uneven mesh of a box, before and after twelve bisections towards a boundary point."""
    source = box(request.param, 3, jitter=0.2).with_subdomains({"low": lambda x: x[1] < 0.4})
    coarse = nhcs.read_mesh(source.with_boundaries({"west": lambda x: x[0] == 0}))
    fine = coarse
    for _ in range(12):
        centres = fine.points[fine.cells].mean(axis=1)
        nearest_cells = np.argsort(np.linalg.norm(centres - [0, 0.4, 0], axis=1))[:5]
        fine = Bisection(fine, nearest_cells).build_fine_mesh(curved=True)
    return coarse, fine


def worst_cell_quality(mesh):
    """Return the least ratio of a cell's smallest height to its extent."""
    heights = 1 / np.linalg.norm(mesh.barycentric_gradients, axis=2).max(axis=1)
    extents = np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1)
    return (heights / extents).min()


def test_bisection_leaves_no_hanging_nodes_or_inverted_cells(coarse_and_bisected):
    """Reading the cells again would warn of a hanging node, and would flip an inverted cell."""
    _, fine = coarse_and_bisected
    reread = read_simplices(fine.points, fine.cells)
    assert reread.warnings == ()
    assert reread.cells.tolist() == fine.cells.tolist()


def test_bisection_keeps_the_measure_of_each_group(coarse_and_bisected):
    coarse, fine = coarse_and_bisected
    expected = [coarse.measure(group) for group in coarse.groups]
    assert [fine.measure(group) for group in fine.groups] == pytest.approx(expected)


def test_bisection_makes_tiny_cells_that_stay_well_shaped(coarse_and_bisected):
    coarse, fine = coarse_and_bisected
    assert fine.volumes.min() < 1e-6 * coarse.volumes.min()
    assert worst_cell_quality(fine) > worst_cell_quality(coarse) / 4

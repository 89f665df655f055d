"""The connectivity of a mesh, and what derived meshes share with the one that they came from.

The skin is the set of facets that may be curved: those on the boundary, between regions or in a
group.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import nhcs_fem as nhcs
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from nhcs_fem.mesh.topology import label_components
from tests.support import two_region_box

ITEM_COUNT = 30
items = st.integers(0, ITEM_COUNT - 1)


@given(st.lists(st.tuples(items, items, items), min_size=1, max_size=16))
def test_connected_components_are_labelled_as_scipy_labels_them(rows):
    rows = np.array(rows)
    links = (rows[:, :2].ravel(), rows[:, 1:].ravel())
    graph = sparse.coo_array((np.ones(2 * len(rows)), links), shape=(ITEM_COUNT, ITEM_COUNT))
    _, expected = sparse.csgraph.connected_components(graph, directed=False)
    assert np.array_equal(label_components(rows, ITEM_COUNT), expected)


def test_a_moved_mesh_shares_the_topology_and_has_its_own_volumes():
    mesh = nhcs.read_mesh(two_region_box(2, 2))
    moved = mesh.moved_to(2 * mesh.points)
    assert moved.edges is mesh.edges
    assert moved.facets is mesh.facets
    assert moved.volumes == pytest.approx(4 * mesh.volumes)


def test_a_mesh_with_other_groups_shares_the_geometry():
    mesh = nhcs.read_mesh(two_region_box(2, 2))
    assert mesh.with_groups(()).barycentric_gradients is mesh.barycentric_gradients


def test_the_curved_shape_is_fitted_once_for_each_set_of_groups():
    """The square has 8 boundary edges, and 2 more between its regions."""
    mesh = nhcs.read_mesh(two_region_box(2, 2))
    assert get_curved_shape(mesh) is get_curved_shape(mesh)
    assert len(get_curved_shape(mesh).skin_facets) == 8 + 2
    assert len(get_curved_shape(mesh.with_groups(())).skin_facets) == 8

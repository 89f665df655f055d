"""Measurements and assertions that the tests of several formats share."""

import numpy as np
import pytest


def group_sizes(mesh):
    """Return each group's length, area or volume, or its count of points, by (label, dimension)."""
    sizes = {}
    for group in mesh.groups:
        size = len(group.simplices) if group.dim == 0 else mesh.measure(group)
        sizes[group.label, group.dim] = size
    return sizes


def assert_bounding_box(mesh, lower, upper):
    assert mesh.points.min(axis=0) == pytest.approx(lower, abs=1e-12)
    assert mesh.points.max(axis=0) == pytest.approx(upper, abs=1e-12)


def assert_valid_cells(mesh):
    assert (mesh.volumes > 0).all()
    assert np.isfinite(mesh.barycentric_gradients).all()


def assert_whole_rectangle_with_one_warning(mesh, expected_words):
    """Check that all of the samples' 2 x 1 rectangle was read, and what the only warning says."""
    assert mesh.volumes.sum() == pytest.approx(2)
    assert len(mesh.warnings) == 1
    assert expected_words in mesh.warnings[0]

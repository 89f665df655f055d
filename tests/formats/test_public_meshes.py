"""Meshes from public projects. The tests are skipped unless NHCS_PUBLIC_MESHES names their folder.

The folder's manifest.json has the expected facts about each mesh. Its sub-folder "quirks" has small
meshes of known measure, which were saved in unusual ways.
"""

import json
import os
from pathlib import Path

import pytest

import nhcs_fem as nhcs
from tests.support import curved_volume

FOLDER = Path(os.environ.get("NHCS_PUBLIC_MESHES", "unset"))
MANIFEST = json.loads((FOLDER / "manifest.json").read_text()) if FOLDER.exists() else []
# The meshes that must be refused, by the stem of their name, with words from the message.
REFUSALS = {
    "curve_groups_only": "no surface",
    "thesis_lines_only_v41": "no surface",
    "thesis_rotor_coincident_nodes_v41": "overlapping",
}


def assert_refused(path):
    with pytest.raises(nhcs.InputError, match=REFUSALS[path.stem]):
        nhcs.read_mesh(path)


def assert_passes_patch_test(mesh):
    """Check that both orders reproduce a linear field or, on a curved surface, a constant one."""
    for order in (1, 2):
        if mesh.is_surface_in_space:
            problem = nhcs.Helmholtz(mesh, domain={"alpha": 2, "source": 6}, order=order)
            exact = 3  # source / alpha
        else:
            boundary = {"all": {"value": "1 + 2*x - 3*y + z"}}
            problem = nhcs.Poisson(mesh, boundary=boundary, order=order)
            exact = 1 + mesh.points @ [2, -3, 1]
            # The recovered curved boundary stays near the mesh's own.
            assert curved_volume(mesh) == pytest.approx(mesh.volumes.sum(), rel=0.11)
        solution = nhcs.solve(problem, tolerance=1e-12)
        assert abs(solution.values - exact).max() < 1e-8 * abs(solution.values).max()
        assert solution.estimated_error < 1e-3


@pytest.mark.parametrize("facts", MANIFEST, ids=lambda facts: facts["file"])
def test_a_public_mesh_matches_its_manifest_and_passes_the_patch_test(facts):
    path = FOLDER / facts["file"]
    if path.stem in REFUSALS:
        assert_refused(path)
        return
    mesh = nhcs.read_mesh(path)
    assert mesh.dimension == facts["dimension"]
    assert len(mesh.points) == facts["vertices"]
    assert mesh.component_of_vertex.max() + 1 == facts["components"]
    assert mesh.volumes.sum() == pytest.approx(facts["measure"], rel=1e-9)

    groups = {(group.dim, group.tag): group for group in mesh.groups}
    for expected in facts["groups"]:
        group = groups[expected["dim"], expected["tag"]]
        assert group.name == (expected["name"] or None)
        if "duplicate_cells" not in path.name:  # Gmsh's figure counts a repeated cell twice.
            assert mesh.measure(group) == pytest.approx(expected["measure"], rel=1e-9)
    assert_passes_patch_test(mesh)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("quirks/*.msh")), ids=lambda path: path.stem)
def test_an_unusually_saved_mesh_has_its_measure_and_passes_the_patch_test(path):
    if path.stem in REFUSALS:
        assert_refused(path)
        return
    mesh = nhcs.read_mesh(path)
    expected_measure = 2 if path.stem in ("tri_quad", "interface_2.2") else 1
    assert mesh.volumes.sum() == pytest.approx(expected_measure)
    assert_passes_patch_test(mesh)

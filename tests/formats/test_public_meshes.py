"""Meshes from public projects, if NHCS_PUBLIC_MESHES names a folder of them with a manifest.json."""

import json
import os
from pathlib import Path

import pytest

import nhcs_fem as nhcs
from tests.support import measure_of

FOLDER = Path(os.environ.get("NHCS_PUBLIC_MESHES", "unset"))
MANIFEST = json.loads((FOLDER / "manifest.json").read_text()) if FOLDER.exists() else []
REFUSED = {
    "curve_groups_only": "no surface",
    "thesis_lines_only_v41": "no surface",
    "thesis_rotor_coincident_nodes_v41": "overlapping",
}


def check_simplest_field(mesh):
    for order in (1, 2):
        if mesh.is_surface_in_space:
            problem, exact = nhcs.Helmholtz(mesh, domain={"alpha": 2, "source": 6}, order=order), 3
        else:
            problem = nhcs.Poisson(
                mesh, boundary={"all": {"value": "1 + 2*x - 3*y + z"}}, order=order
            )
            exact = 1 + mesh.points @ [2, -3, 1]
            assert measure_of(mesh) == pytest.approx(mesh.volumes.sum(), rel=0.11)
        solution = nhcs.solve(problem, tolerance=1e-12)
        assert abs(solution.values - exact).max() < 1e-8 * abs(solution.values).max()
        assert solution.estimated_error < 1e-3


@pytest.mark.parametrize("facts", MANIFEST, ids=lambda facts: facts["file"])
def test_a_public_mesh_has_its_published_facts(facts):
    path = FOLDER / facts["file"]
    if path.stem in REFUSED:
        with pytest.raises(nhcs.InputError, match=REFUSED[path.stem]):
            nhcs.read_mesh(path)
        return
    mesh = nhcs.read_mesh(path)
    assert (mesh.dimension, len(mesh.points), mesh.component_of_vertex.max() + 1) == (
        facts["dimension"],
        facts["vertices"],
        facts["components"],
    )
    assert mesh.volumes.sum() == pytest.approx(facts["measure"], rel=1e-9)
    groups = {(g.dim, g.tag): g for g in mesh.groups}
    for expected in facts["groups"]:
        group = groups[expected["dim"], expected["tag"]]
        assert group.name == (expected["name"] or None)
        if "duplicate_cells" not in path.name:  # Gmsh's figure counts a repeated cell twice
            assert mesh.measure(group) == pytest.approx(expected["measure"], rel=1e-9)
    check_simplest_field(mesh)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("quirks/*.msh")), ids=lambda path: path.stem)
def test_a_quirk_is_read_or_refused(path):
    if path.stem in REFUSED:
        with pytest.raises(nhcs.InputError, match=REFUSED[path.stem]):
            nhcs.read_mesh(path)
        return
    mesh = nhcs.read_mesh(path)
    assert mesh.volumes.sum() == pytest.approx(
        2 if path.stem in ("tri_quad", "interface_2.2") else 1
    )
    check_simplest_field(mesh)

"""What all our parsers of text must do."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nhcs_fem as nhcs
from nhcs_fem.mesh.curved.curved_shape import get_curved_shape
from tests.formats.samples import SAMPLES, groups
from tests.support import measure_of

SAVED = {
    "plain": lambda text: text.encode(),
    "crlf with a mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_has_its_measure_and_groups_however_it_is_saved(read, name, saved):
    files, measure, expected = SAMPLES[name]
    mesh = read({file: SAVED[saved](text) for file, text in files.items()})
    assert mesh.volumes.sum() == pytest.approx(measure)
    assert {key: groups(mesh).get(key) for key in expected} == pytest.approx(expected)
    assert [warning for warning in mesh.warnings if "components" not in warning] == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_cut_and_mutated_files_give_a_mesh_or_our_error(read, name):
    files = SAMPLES[name][0]
    words = [
        b"-",
        b"9" * 19,
        b"99999999",
        b"\xff" * 8,
        b" 0 ",
        b"1e308",
        b"1e999",
        b"\n",
        b",",
        b"*",
        b'"',
        b"-1",
        b"",
    ]
    change = st.tuples(
        st.floats(0, 1), st.integers(0, 12), st.binary(max_size=3) | st.sampled_from(words)
    )

    @settings(max_examples=300)
    @given(
        st.sampled_from(list(files)), st.lists(change, max_size=3), st.just(1.0) | st.floats(0, 1)
    )
    def check(file, changes, cut):
        data = bytearray(files[file].encode())
        for share, length, new in changes:
            at = int(share * len(data))
            data[at : at + length] = new
        with contextlib.suppress(nhcs.InputError):
            mesh = read(files | {file: bytes(data[: int(cut * len(data))])})
            assert (mesh.volumes > 0).all()
            assert np.isfinite(mesh.barycentric_gradients).all()

    check()


def build_part(gmsh, kind):
    """A plate of triangles or quads with a hole; or its extrusion, in tetrahedra, prisms or hexahedra."""
    occ, (dimension, recombined, layered) = gmsh.model.occ, kind
    body = occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(1, 0.5, 0, 0.25, 0.25))]
    )[0]
    if dimension == 3:
        occ.extrude(body, 0, 0, 0.5, *([[2], [], True] if layered else []))
    occ.synchronize()
    left = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 0.6, dimension - 1)
    gmsh.model.addPhysicalGroup(dimension - 1, [tag for _, tag in left], 11, "left")
    gmsh.model.addPhysicalGroup(
        dimension, [tag for _, tag in gmsh.model.getEntities(dimension)], 12, "body"
    )
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
    gmsh.option.setNumber("Mesh.RecombineAll", recombined)
    gmsh.model.mesh.generate(dimension)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", [(2, 0, 0), (2, 1, 0), (3, 0, 0), (3, 0, 1), (3, 1, 1)], ids=str)
def test_gmshs_own_exports_are_its_mesh(gmsh, tmp_path, kind, order):
    forms = {
        "a.msh": 1,
        "a.inp": 1,
        "a.unv": 1,
        "free.bdf": 0,
        "small.bdf": 1,
        "large.bdf": 2,
        "a.vtk": 1,
        "a.med": 1,
    }
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for option, value in {
            "General.Terminal": 0,
            "Mesh.SaveElementTagType": 2,
            "Mesh.SecondOrderIncomplete": 1,
        }.items():
            gmsh.option.setNumber(option, value)
        build_part(gmsh, kind)
        gmsh.model.mesh.setOrder(order)
        for name, field_format in forms.items():
            gmsh.option.setNumber("Mesh.BdfFieldFormat", field_format)
            gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    native, *others = (nhcs.read_mesh(tmp_path / name) for name in forms)
    for mesh in others:
        labels = ("11", "12") if mesh.name.endswith(("bdf", "vtk")) else ("left", "body")
        found = [groups(mesh)[key] for key in zip(labels, (kind[0] - 1, kind[0]), strict=True)]
        assert (len(mesh.points), len(mesh.cells)) == (len(native.points), len(native.cells)), (
            mesh.name
        )
        assert [mesh.volumes.sum(), *found] == pytest.approx(
            [native.volumes.sum(), *groups(native).values()], rel=1e-5
        )
        assert len(mesh.warnings) == len(native.warnings), mesh.warnings
        if order == 2:
            assert "second-order nodes" in get_curved_shape(mesh).provenance, mesh.name
            assert measure_of(mesh) == pytest.approx((2 - np.pi / 16) / (kind[0] - 1), rel=3e-4)

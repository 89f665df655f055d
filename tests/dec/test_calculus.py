"""The identities of exterior calculus, with geometric stars and with random learned ones."""

import meshio
import numpy as np
import pytest
import torch
from scipy import sparse

import nhcs_fem as nhcs
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.learning.network.operators import LearnedComplex
from nhcs_fem.physics.conduction import Conduction
from nhcs_fem.physics.elasticity import LinearElastic
from tests.support import box, holed, skfem_stiffness, sphere, without

SHAPES = {
    "holed plate": (lambda: holed(2), [1, 1, 0]),
    "sphere": (lambda: sphere(2), [1, 0, 1]),
    "tunnel": (
        lambda: without(box(3, 3, 0.2), lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.16),
        [1, 1, 0, 0],
    ),
    "cavity": (
        lambda: without(box(3, 3), lambda x: np.abs(x - 0.5).max(axis=0) < 0.16),
        [1, 0, 1, 0],
    ),
    "sieve": (
        lambda: without(box(2, 7), lambda x: (np.floor(7 * x) % 2 == 1).all(axis=0)),
        [1, 9, 0],
    ),
}


@pytest.fixture(params=SHAPES)
def shape(request):
    build, betti = SHAPES[request.param]
    return nhcs.Hodge(build()), betti


def cochain(hodge, k, seed=0):
    return np.random.default_rng(seed).standard_normal(len(hodge.simplices(k)))


def test_one_triangle_has_the_incidence_worked_out_on_paper():
    hodge = nhcs.Hodge(meshio.Mesh([[0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])]))
    assert hodge.d(0).toarray().tolist() == [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]
    assert hodge.d(1).toarray().tolist() == [[1, -1, 1]]
    assert hodge.star(0).diagonal() == pytest.approx([1 / 6] * 3)
    assert hodge.star(2).toarray() == pytest.approx(2)


def test_d_of_d_is_zero_and_the_codifferential_is_its_adjoint(shape):
    hodge, _ = shape
    for k in range(hodge.mesh.dimension):
        u, v = cochain(hodge, k), cochain(hodge, k + 1, 1)
        assert (hodge.d(k) @ u) @ hodge.star(k + 1) @ v == pytest.approx(
            u @ hodge.star(k) @ (hodge.codifferential(k) @ v)
        )
        if k:
            assert abs(hodge.d(k) @ hodge.d(k - 1)).max() == 0


def test_the_learned_operators_keep_those_identities_and_the_betti_numbers(shape):
    hodge, betti = shape
    learned, top = LearnedComplex(SimplicialComplex(hodge.mesh), 1.5), hodge.mesh.dimension
    u = [torch.tensor(cochain(hodge, k, k)) for k in range(top + 1)]
    assert learned.laplacian(1, u[1]).detach().numpy() == pytest.approx(
        hodge.laplacian(1) @ u[1].numpy()
    )
    learned.requires_grad_(False)
    for seed, parameter in enumerate(learned.parameters()):
        parameter.normal_(std=0.5, generator=torch.Generator().manual_seed(seed))
    assert learned.curl(learned.grad(u[0])).abs().max() < 1e-12
    assert learned.grad(u[0]) @ learned.star(1, u[1]) == pytest.approx(
        -u[0] @ learned.star(0, learned.div(u[1]))
    )
    for k in range(top):
        assert learned.d(k, u[k]) @ learned.star(k + 1, u[k + 1]) == pytest.approx(
            u[k] @ learned.star(k, learned.codifferential(k, u[k + 1]))
        )
        assert k == 0 or learned.d(k, learned.d(k - 1, u[k - 1])).abs().max() < 1e-12
    spectra = [
        np.abs(np.linalg.eigvals(learned.laplacian(k, torch.eye(len(u[k])).double()).numpy()))
        for k in range(top + 1)
    ]
    assert [(values < 1e-6).sum() for values in spectra] == betti


def test_the_kernel_of_each_laplacian_counts_the_holes(shape):
    hodge, betti = shape
    for k, count in enumerate(betti):
        laplacian, fields = hodge.laplacian(k) @ np.eye(len(hodge.simplices(k))), hodge.harmonic(k)
        assert (np.abs(np.linalg.eigvals(laplacian)) < 1e-7).sum() == count == fields.shape[1]
        assert np.abs(laplacian @ fields).max(initial=0) < 1e-8


def test_the_parts_of_a_decomposition_are_orthogonal_and_of_their_kinds(shape):
    hodge, betti = shape
    for k in range(len(betti)):
        whole, star = cochain(hodge, k), hodge.star(k)
        parts = hodge.decompose(k, whole)
        columns = np.column_stack([parts.exact, parts.coexact, parts.harmonic])
        gram = columns.T @ star @ columns / (whole @ star @ whole)
        assert abs(gram - np.diag(gram.diagonal())).max() < 1e-10
        assert abs(columns.sum(axis=1) - whole).max() < 1e-10
        if k:
            assert abs(hodge.codifferential(k - 1) @ parts.coexact).max() < 1e-8
        if k < hodge.mesh.dimension:
            assert abs(hodge.d(k) @ columns[:, [0, 2]]).max() < 1e-10
            onto = hodge.codifferential(k) @ np.eye(len(hodge.simplices(k + 1)))
            assert (
                abs(
                    onto @ np.linalg.lstsq(onto, parts.coexact, rcond=1e-10)[0] - parts.coexact
                ).max()
                < 1e-9
            )


def test_stokes_theorem_gives_each_cells_measure():
    flat = nhcs.Hodge(holed(2))
    ends = flat.mesh.points[flat.simplices(1)]
    x_dy = ends[:, :, 0].mean(axis=1) * (ends[:, 1, 1] - ends[:, 0, 1])
    assert flat.d(1) @ x_dy == pytest.approx(flat.mesh.volumes)
    solid = nhcs.Hodge(holed(3))
    corners = solid.mesh.points[solid.simplices(2)]
    x_dy_dz = (
        corners[:, :, 0].mean(axis=1)
        * np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 0]
        / 2
    )
    assert solid.d(2) @ x_dy_dz == pytest.approx(solid.mesh.volumes)
    boundary = solid.d(2).T @ np.ones(len(solid.mesh.cells))
    assert np.array_equal(boundary != 0, solid.mesh.cells_per_facet == 1)
    assert boundary @ x_dy_dz == pytest.approx(solid.mesh.volumes.sum())


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("elastic", [False, True])
def test_the_hodge_form_and_the_compiled_assembly_are_scikit_fems_matrix(dimension, elastic):
    from nhcs_fem.discrete.assembly import LinearAssembler

    other = box(dimension, 4, jitter=0.28)
    mesh = nhcs.read_mesh(other)
    slopes = mesh.barycentric_gradients @ mesh.barycentric_gradients.transpose(0, 2, 1)
    assert (np.triu(slopes, 1) > 1e-3).any(), "the mesh must have obtuse cells"
    weight = np.random.default_rng(0).uniform(1, 9, len(mesh.cells))
    material = np.outer(
        weight, [0.3 / 1.3 / 0.4 + 1 / 1.3 / dimension, 1 / 1.3] if elastic else [1, 0]
    )
    expected, complex_ = skfem_stiffness(other, elastic, weight=weight)[1], SimplicialComplex(mesh)
    law = (LinearElastic if elastic else Conduction).for_mesh(mesh, "", None)
    form = law.energy_form(complex_)
    rows = form.cell_matrices(complex_, np.ones(len(form.tangents)), np.ones(len(mesh.points)))
    unknowns = np.sort(mesh.cells, axis=1)[:, :, None] * law.dofs_per_node + np.arange(
        law.dofs_per_node
    )
    strain = (
        sparse.block_diag(rows)
        @ sparse.eye_array(expected.shape[0], format="csr")[unknowns.ravel()]
    )
    assembler = LinearAssembler(mesh, law, np.arange(len(weight)))
    for matrix in (
        strain.T @ sparse.diags_array(material[:, form.term_index].ravel()) @ strain,
        assembler.assemble(material, np.zeros(len(mesh.points))).blocks.to_csr(),
    ):
        assert abs(matrix - expected).max() < 1e-12 * abs(expected).max()
    u = np.random.default_rng(1).standard_normal(expected.shape[0])
    assert assembler.apply_stiffness(material, u) == pytest.approx(expected @ u)

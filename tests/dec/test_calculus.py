"""The identities of exterior calculus, with geometric Hodge stars and with random learned ones.

The coboundary d is the discrete exterior derivative. The Hodge star of degree k is the matrix of
the inner product of k-cochains, which have one value for each k-simplex.
"""

import meshio
import numpy as np
import pytest
import torch
from scipy import sparse

import nhcs_fem as nhcs
from nhcs_fem.dec.complex import SimplicialComplex
from nhcs_fem.discrete.assembly import LinearAssembler
from nhcs_fem.nn import LearnedComplex
from nhcs_fem.physics.conduction import Conduction
from nhcs_fem.physics.elasticity import LinearElastic
from tests.support import box, box_with_hole, remove_cells, skfem_stiffness, sphere


def cube_with_tunnel():
    return remove_cells(box(3, 3, jitter=0.2), lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.16)


def cube_with_cavity():
    return remove_cells(box(3, 3), lambda x: np.abs(x - 0.5).max(axis=0) < 0.16)


def plate_with_nine_holes():
    return remove_cells(box(2, 7), lambda x: (np.floor(7 * x) % 2 == 1).all(axis=0))


# Each shape's mesh and its Betti numbers, which count its pieces, its holes and its cavities.
SHAPES = {
    "holed plate": (lambda: box_with_hole(2), [1, 1, 0]),
    "sphere": (lambda: sphere(2), [1, 0, 1]),
    "tunnel": (cube_with_tunnel, [1, 1, 0, 0]),
    "cavity": (cube_with_cavity, [1, 0, 1, 0]),
    "sieve": (plate_with_nine_holes, [1, 9, 0]),
}


@pytest.fixture(params=SHAPES)
def shape_name(request):
    return request.param


@pytest.fixture
def hodge(shape_name):
    build_mesh, _ = SHAPES[shape_name]
    return nhcs.Hodge(build_mesh())


@pytest.fixture
def betti_numbers(shape_name):
    _, numbers = SHAPES[shape_name]
    return numbers


@pytest.fixture
def random_learned(hodge):
    """The learned operators of the same mesh, with random weights."""
    learned = LearnedComplex(hodge.mesh, bound=1.5)
    learned.requires_grad_(False)
    for seed, parameter in enumerate(learned.parameters()):
        parameter.normal_(std=0.5, generator=torch.Generator().manual_seed(seed))
    return learned


def random_cochain(hodge, k, seed=0):
    return np.random.default_rng(seed).standard_normal(len(hodge.simplices(k)))


def random_tensor(hodge, k):
    return torch.tensor(random_cochain(hodge, k, seed=k))


def dense(operator):
    return operator @ np.eye(operator.shape[1])


def test_one_triangle_has_the_coboundaries_and_stars_worked_out_on_paper():
    hodge = nhcs.Hodge(meshio.Mesh([[0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])]))
    assert hodge.d(0).toarray().tolist() == [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]
    assert hodge.d(1).toarray().tolist() == [[1, -1, 1]]
    assert hodge.star(0).diagonal() == pytest.approx([1 / 6] * 3)  # a third of the area each
    assert hodge.star(2).toarray() == pytest.approx(2)  # one over the area


def test_d_of_d_is_zero(hodge):
    for k in range(1, hodge.mesh.dimension):
        assert abs(hodge.d(k) @ hodge.d(k - 1)).max() == 0


def test_the_codifferential_is_the_adjoint_of_d(hodge):
    for k in range(hodge.mesh.dimension):
        u = random_cochain(hodge, k)
        v = random_cochain(hodge, k + 1, seed=1)
        du_dot_v = (hodge.d(k) @ u) @ hodge.star(k + 1) @ v
        assert du_dot_v == pytest.approx(u @ hodge.star(k) @ (hodge.codifferential(k) @ v))


def test_the_null_space_of_each_laplacian_has_the_betti_number_as_its_dimension(
    hodge, betti_numbers
):
    for k, betti_number in enumerate(betti_numbers):
        laplacian = dense(hodge.laplacian(k))
        assert np.count_nonzero(np.abs(np.linalg.eigvals(laplacian)) < 1e-7) == betti_number
        harmonic_basis = hodge.harmonic(k)
        assert harmonic_basis.shape[1] == betti_number
        assert np.abs(laplacian @ harmonic_basis).max(initial=0) < 1e-8


def test_a_decomposition_has_orthogonal_exact_coexact_and_harmonic_parts(hodge):
    for k in range(hodge.mesh.dimension + 1):
        cochain = random_cochain(hodge, k)
        star = hodge.star(k)
        parts = hodge.decompose(k, cochain)
        columns = np.column_stack([parts.exact, parts.coexact, parts.harmonic])
        gram = columns.T @ star @ columns / (cochain @ star @ cochain)
        assert abs(gram - np.diag(gram.diagonal())).max() < 1e-10
        assert abs(columns.sum(axis=1) - cochain).max() < 1e-10
        if k > 0:
            assert abs(hodge.codifferential(k - 1) @ parts.coexact).max() < 1e-8
        if k < hodge.mesh.dimension:
            assert abs(hodge.d(k) @ parts.exact).max() < 1e-10
            assert abs(hodge.d(k) @ parts.harmonic).max() < 1e-10
            # The coexact part is in the range of the codifferential.
            codifferential = dense(hodge.codifferential(k))
            potential = np.linalg.lstsq(codifferential, parts.coexact, rcond=1e-10)[0]
            assert abs(codifferential @ potential - parts.coexact).max() < 1e-9


def test_stokes_theorem_gives_each_triangles_area():
    """The derivative of x dy is dx ∧ dy."""
    hodge = nhcs.Hodge(box_with_hole(2))
    ends = hodge.mesh.points[hodge.simplices(1)]
    x_dy = ends[:, :, 0].mean(axis=1) * (ends[:, 1, 1] - ends[:, 0, 1])
    assert hodge.d(1) @ x_dy == pytest.approx(hodge.mesh.volumes)


def test_stokes_theorem_gives_the_volume_of_each_tetrahedron_and_of_the_whole():
    """The derivative of x dy ∧ dz is dx ∧ dy ∧ dz."""
    hodge = nhcs.Hodge(box_with_hole(3))
    mesh = hodge.mesh
    corners = mesh.points[hodge.simplices(2)]
    area_vectors = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    x_dy_dz = corners[:, :, 0].mean(axis=1) * area_vectors[:, 0]
    assert hodge.d(2) @ x_dy_dz == pytest.approx(mesh.volumes)

    boundary_chain = hodge.d(2).T @ np.ones(len(mesh.cells))
    assert np.array_equal(boundary_chain != 0, mesh.cells_per_facet == 1)
    assert boundary_chain @ x_dy_dz == pytest.approx(mesh.volumes.sum())


def test_the_learned_laplacian_starts_as_the_geometric_one(hodge):
    untrained = LearnedComplex(hodge.mesh, bound=1.5)
    u = random_tensor(hodge, 1)
    expected = hodge.laplacian(1) @ u.numpy()
    assert untrained.laplacian(1, u).detach().numpy() == pytest.approx(expected)


def test_the_learned_d_of_d_is_zero(hodge, random_learned):
    gradient = random_learned.grad(random_tensor(hodge, 0))
    assert random_learned.curl(gradient).abs().max() < 1e-12
    for k in range(1, hodge.mesh.dimension):
        exact = random_learned.d(k - 1, random_tensor(hodge, k - 1))
        assert random_learned.d(k, exact).abs().max() < 1e-12


def test_the_learned_codifferential_is_the_adjoint_of_the_learned_d(hodge, random_learned):
    learned = random_learned
    u = [random_tensor(hodge, k) for k in range(hodge.mesh.dimension + 1)]
    grad_u_dot_v = learned.grad(u[0]) @ learned.star(1, u[1])
    assert grad_u_dot_v == pytest.approx(-u[0] @ learned.star(0, learned.div(u[1])))
    for k in range(hodge.mesh.dimension):
        du_dot_v = learned.d(k, u[k]) @ learned.star(k + 1, u[k + 1])
        codifferential = learned.codifferential(k, u[k + 1])
        assert du_dot_v == pytest.approx(u[k] @ learned.star(k, codifferential))


def test_the_learned_laplacians_keep_the_betti_numbers(hodge, random_learned, betti_numbers):
    null_space_dimensions = []
    for k in range(hodge.mesh.dimension + 1):
        identity = torch.eye(len(hodge.simplices(k))).double()
        eigenvalues = np.linalg.eigvals(random_learned.laplacian(k, identity).numpy())
        null_space_dimensions.append(np.count_nonzero(np.abs(eigenvalues) < 1e-6))
    assert null_space_dimensions == betti_numbers


def assemble_hodge_form(mesh, law, material):
    """Assemble K = Eᵀ Gᵀ diag(c) G E from the law's energy form."""
    complex_ = SimplicialComplex(mesh)
    form = law.energy_form(complex_)
    cell_matrices = form.cell_matrices(
        complex_, edge_scale=np.ones(len(form.tangents)), vertex_scale=np.ones(len(mesh.points))
    )
    components = np.arange(law.dofs_per_node)
    cell_dofs = np.sort(mesh.cells, axis=1)[:, :, None] * law.dofs_per_node + components
    identity = sparse.eye_array(len(mesh.points) * law.dofs_per_node, format="csr")
    strain_matrix = sparse.block_diag(cell_matrices) @ identity[cell_dofs.ravel()]
    row_weights = sparse.diags_array(material[:, form.term_index].ravel())
    return strain_matrix.T @ row_weights @ strain_matrix


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("is_elastic", [False, True])
def test_the_hodge_form_and_the_assembler_give_scikit_fems_stiffness_matrix(dimension, is_elastic):
    skfem_mesh = box(dimension, 4, jitter=0.28)
    mesh = nhcs.read_mesh(skfem_mesh)
    gradient_products = mesh.barycentric_gradients @ mesh.barycentric_gradients.transpose(0, 2, 1)
    assert (np.triu(gradient_products, 1) > 1e-3).any(), "the mesh must have obtuse cells"

    if is_elastic:
        law = LinearElastic.for_mesh(mesh, "", plane=None)
        # These are for E = 1 and ν = 0.3, in a solid or in plane strain.
        twice_shear = 1 / 1.3
        lame = 0.3 / 1.3 / 0.4
        coefficients = [lame + twice_shear / dimension, twice_shear]
    else:
        law = Conduction.for_mesh(mesh, "", plane=None)
        coefficients = [1, 0]
    weights = np.random.default_rng(0).uniform(1, 9, len(mesh.cells))
    material = np.outer(weights, coefficients)
    _, expected = skfem_stiffness(skfem_mesh, is_elastic, weight=weights)
    tolerance = 1e-12 * abs(expected).max()

    assert abs(assemble_hodge_form(mesh, law, material) - expected).max() < tolerance

    assembler = LinearAssembler(mesh, law, np.arange(len(weights)))
    assembled = assembler.assemble(material, np.zeros(len(mesh.points))).blocks.to_csr()
    assert abs(assembled - expected).max() < tolerance
    u = np.random.default_rng(1).standard_normal(expected.shape[0])
    assert assembler.apply_stiffness(material, u) == pytest.approx(expected @ u)

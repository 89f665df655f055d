"""Putting a problem to scikit-fem's quadratic elements, on its mesh or on a refinement of it."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.reference.conditions import ReferenceLoads, with_own_node_sets
from nhcs_fem.analysis.reference.space import ReferenceSpace
from nhcs_fem.case.formulas.parameters import Query, QueryBatch
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.constraints.constraints import Constraints
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.loads import KeyReader, Loads
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.physics.law import Law
from nhcs_fem.results.postprocessor import SolveResult
from nhcs_fem.utils.arrays import Array, SparseMatrix
from nhcs_fem.utils.errors import ConvergenceError, InputError

FACTORISED = {2: 800_000, 3: 15_000}  # unknowns up to which SuperLU is the preconditioner
MEMORY = 48  # earlier solutions to project on
WORST_RESIDUAL = (
    1e-4  # CG aims far lower; only rounding in an ill-conditioned problem leaves this much
)


def has_form(law: Law) -> bool:
    return bool(law.reference_form) and not law.coordinate_system.has_hoop_strain


class Forms:
    """A region's matrices by scikit-fem. They are kept for as long as its material only changes by a factor.

    `stored` gives the form in which each is kept and handed out.
    """

    def __init__(
        self,
        law: Law,
        basis: Any,
        mass: Callable[[Array | float], SparseMatrix],
        stored: Callable[[SparseMatrix], Any] = lambda m: m,
    ) -> None:
        self._law, self._basis, self._mass, self._stored = law, basis, mass, stored
        self._kept: dict[int, tuple[Array, SparseMatrix]] = {}

    def terms(self, moduli: Iterable[Array]) -> tuple[list[tuple[float, SparseMatrix]], bool]:
        """The weighted matrices, and whether any had to be assembled. Each modulus has one value, or one a point."""
        terms, fresh, given = [], False, dict(enumerate(moduli))
        if not has_form(self._law):  # all its terms make one matrix
            given[0] = np.column_stack(
                np.broadcast_arrays(*map(given.pop, range(len(self._law.material_basis))))
            )
        for mode, values in given.items():
            if factor := float(values.flat[np.abs(values).argmax()]):
                shape = values / factor
                if not self._holds(mode, shape):
                    self._assemble(mode, shape)
                    fresh = True
                terms.append((factor, self._kept[mode][1]))
        return terms, fresh

    @cached_property
    def _uniform(self) -> Callable[[Array], SparseMatrix]:
        from reference_solvers.forms import UniformMaterialForm

        return UniformMaterialForm(self._basis, self._law.strain_operator.shape[2])

    def _holds(self, mode: int, shape: Array) -> bool:
        kept = self._kept.get(mode, (shape[:0],))[0]
        return len(kept) > 0 and np.allclose(kept, shape, rtol=1e-13, atol=1e-14 * (shape.ndim > 1))

    def _assemble(self, mode: int, shape: Array) -> None:
        from reference_solvers import forms

        if shape.ndim > 1:
            tensors = np.tensordot(shape, self._law.material_tensors, 1)
            matrix = (
                forms.general(self._basis, tensors) if len(shape) > 1 else self._uniform(tensors[0])
            )
            self._kept[mode] = shape, self._stored(matrix)
            return
        coefficient = shape if len(shape) > 1 else float(shape[0])
        if mode < len(
            self._law.material_basis
        ):  # a form gives every term at once, and the later ones often fit too
            matrices = getattr(forms, self._law.reference_form)(self._basis, coefficient)
            self._kept |= {
                term: (shape, self._stored(matrices[term])) for term in range(mode, len(matrices))
            }
        else:
            self._kept[mode] = shape, self._stored(self._mass(coefficient))


class _Region:
    """Reads a region's material where scikit-fem integrates it."""

    def __init__(self, law: Law, part: Subdomain, space: ReferenceSpace) -> None:
        self._law, self.part = law, part
        self.basis, points = space.quadratic.cell_basis(space.cells_of(part))
        self._forms = Forms(
            law, self.basis, lambda coefficient: space.patch(part).mass(coefficient)
        )
        self.sites = space.sites(part, points)
        self._mass_sites = space.quadrature(part) if "alpha" in part.expressions else None

    def terms(self, queries: QueryBatch) -> tuple[list[tuple[float, SparseMatrix]], bool]:
        law, data = self._law, KeyReader(self._law, self.part, self.sites, queries)
        moduli = [values * law.thickness(data) for values in law.coefficients(data)]
        if self._mass_sites is not None:
            moduli[-1] = KeyReader(law, self.part, self._mass_sites, queries)("alpha")
        return self._forms.terms(values[:, 0] for values in moduli)

    def swollen(self, queries: QueryBatch) -> Array | float:
        """The forces of its thermal strain."""
        from reference_solvers.forms import divergence

        if "temperature" not in self.part.expressions:
            return 0.0
        law, data = self._law, KeyReader(self._law, self.part, self.sites, queries)
        material = np.hstack(np.broadcast_arrays(*law.coefficients(data))) * law.thickness(data)
        stress = np.tensordot(
            (law.constitutive_matrix(material) @ law.thermal_strain(data)[:, :-1])[..., 0],
            law.strain_operator,
            1,
        )
        return np.asarray(
            divergence(
                self.basis, np.broadcast_to(stress, (len(self.sites.points), *stress.shape[1:]))
            )
        )


def reaction_restriction(
    discretisation: Discretisation,
    fine_constraints: AffineConstraints,
    prolongation_rows: Callable[[Array], SparseMatrix],
) -> SparseMatrix:
    """From what a finer space's constraints bear to what d's do. `hats` gives d's functions at some of its nodes."""
    used = np.unique(fine_constraints.matrix.indices)
    weights = sparse.coo_array(prolongation_rows(used // discretisation.dofs_per_node))
    entries = (
        weights.data,
        (
            weights.col * discretisation.dofs_per_node
            + used[weights.row] % discretisation.dofs_per_node,
            weights.row,
        ),
    )
    gathered = (
        sparse.csr_array(entries, (discretisation.dof_count, len(used)))[discretisation.fixed_dofs]
        @ fine_constraints.matrix[:, used].T
    )
    return (
        discretisation.affine_constraints.multi_point.fixed_inverse.T @ gathered
        if discretisation.affine_constraints.multi_point
        else gathered
    )


class ReferenceSolver:
    """Solves one problem's queries with quadratic elements, and reads the answers at the nodes of a discretisation.

    `reference_solvers` can only hold unknowns. So it is given Tᵀ A T, and each fixed unknown stands for its C u.
    """

    def __init__(self, discretisation: Discretisation, refine: int) -> None:
        from reference_solvers.linear_solvers import CoarseSpace, SequenceSolver

        self._discretisation, case = discretisation, discretisation.case
        try:
            self.space = space = ReferenceSpace(case, refine)
            self.loads, self.constraints = (
                Loads(case, space),
                Constraints(with_own_node_sets(case), space),
            )
            self._load = ReferenceLoads(case, space, self.loads)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{case.mesh.name}: a group does not follow the cells. {error}"
            ) from error
        self.regions = [_Region(case.law, part, space) for part in case.regions]
        self.unknowns, identity = (
            len(self.constraints.free_dofs),
            sparse.eye_array(discretisation.dofs_per_node),
        )
        own = (
            space.coarse_nodes(discretisation.space.edges)
            if isinstance(discretisation.space, QuadraticSpace)
            else np.arange(discretisation.space.node_count)
        )
        self.read = (
            own[:, None] * discretisation.dofs_per_node + np.arange(discretisation.dofs_per_node)
        ).ravel()
        self.restraint = restraint = self.constraints.affine_constraints
        same = (
            sparse.eye_array(space.node_count, format="csr")[:, own]
            if len(own) == space.node_count
            else None
        )
        self._gather = reaction_restriction(
            discretisation, restraint, space.hats if same is None else same.__getitem__
        )
        self.coarse = None
        if self.unknowns > FACTORISED[discretisation.mesh.dimension]:
            modes = case.law.near_null_space(space.quadratic.points)
            kernel = modes.reshape(-1, modes.shape[2])
            hats = sparse.kron(space.quadratic.linear_interpolation(), identity, format="csr")
            self.coarse = CoarseSpace(
                hats @ restraint.coarse_transformation(hats) if restraint.multi_point else hats,
                kernel,
            )
        random = any(parameter.is_field for parameter in case.parameters.values())
        self._drift = (
            discretisation.support_check.null_space_on(space, restraint.free_dofs)
            if discretisation.null_space
            else None
        )
        self._held = np.flatnonzero(
            ~(
                restraint.with_pins(self._drift.pinned_dofs) if self._drift else restraint
            ).unpinned_dofs
        )
        self._family = SequenceSolver(
            self.unknowns, self._held, 0 if random else MEMORY, self.coarse
        )

    def terms(self, queries: QueryBatch) -> tuple[list[tuple[float, SparseMatrix]], bool]:
        """One query's weighted matrices, and whether any had to be assembled."""
        found = [region.terms(queries) for region in self.regions]
        robin = [
            (1.0, self.space.patch(part).mass(values[:, 0]))
            for part, _, values in self.loads.transfer_coefficients(queries)
        ]
        return [term for terms, _ in found for term in terms] + robin, any(
            fresh for _, fresh in found
        )

    def load(self, queries: QueryBatch) -> Array:
        swollen = sum(region.swollen(queries) for region in self.regions)
        return np.asarray(self._load(queries) + swollen)

    @cached_property
    def _change(self) -> SparseMatrix:
        """From its solvers' unknowns to u."""
        restraint = self.restraint
        assert restraint.multi_point
        lifts = (
            restraint.fixed_selector.T
            @ (restraint.multi_point.fixed_inverse - sparse.eye_array(len(restraint.fixed_dofs)))
            @ restraint.fixed_selector
        )
        return (restraint.transformation + lifts).tocsr()

    def field(self, unknowns: Array) -> Array:
        return np.asarray(self._change @ unknowns) if self.restraint.multi_point else unknowns

    def unknowns_of(self, field: Array) -> Array:
        unknowns = field.copy()
        unknowns[self.restraint.fixed_dofs] = self.restraint.constrained_values(field)
        return unknowns

    def tied(self, given: Any) -> Any:
        """Forces, or a matrix, on those unknowns."""
        if not self.restraint.multi_point:
            return given
        return (
            (self._change.T @ given @ self._change).tocsr()
            if given.ndim == 2
            else self._change.T @ given
        )

    def gathered(self, unknowns: Array, forces: Array) -> tuple[Array, Array]:
        """From its solvers' to the discretisation's values and forces."""
        values = (
            self._drift.remove_rigid_motion(self.field(unknowns))
            if self._drift
            else self.field(unknowns)
        )
        restraint = self.restraint
        return values[self.read], self._gather @ (
            forces[restraint.fixed_dofs]
            + restraint.least_squares_reactions(forces * restraint.free_dofs)
        )

    def solve(self, query: Query | None) -> SolveResult:
        """Solve one query."""
        d, queries = self._discretisation, self._discretisation.check_queries([query])
        (terms, fresh), load, held = (
            self.terms(queries),
            self.load(queries),
            np.zeros(self.unknowns),
        )
        held[self.restraint.fixed_dofs] = self.constraints.dirichlet_values(queries)[:, 0]
        load = self.tied(self._drift.balance_load(load) if self._drift else load)
        answer = self._family.solve(
            [(c, self.tied(matrix)) for c, matrix in terms], load, held[self._held], fresh
        )
        values, forces = self.gathered(answer.values, answer.forces)
        if not answer.residual <= WORST_RESIDUAL:
            raise ConvergenceError(
                f"The reference solve stopped at a residual of {answer.residual:.1e}. Look for a part that is "
                "barely held, or an alpha near a resonance.",
                d.reshape_by_node(values),
                answer.iterations,
                answer.residual,
            )
        return SolveResult(values, forces, answer.iterations, answer.residual)

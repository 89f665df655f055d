"""Putting a problem to scikit-fem's quadratic elements, on its mesh or on a refinement of it."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nhcs_fem.analysis.scikit.conditions import ReferenceLoads, with_own_node_sets
from nhcs_fem.analysis.scikit.space import ReferenceSpace
from nhcs_fem.case.formulas.parameters import Queries, Query
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.loads import Loads, Reader
from nhcs_fem.discrete.quadratic import Quadratic
from nhcs_fem.discrete.supports.constraints import Constraints
from nhcs_fem.linalg.restraint import Restraint
from nhcs_fem.physics.law import Law
from nhcs_fem.results.answer import Outcome
from nhcs_fem.support.arrays import Array, Sparse
from nhcs_fem.support.errors import ConvergenceError, InputError

FACTORISED = {2: 800_000, 3: 15_000}  # unknowns up to which SuperLU is the preconditioner
MEMORY = 48  # earlier solutions to project on
WORST_RESIDUAL = 1e-4  # CG aims far lower; only rounding in an ill-conditioned problem leaves this much


def has_form(law: Law) -> bool:
    return bool(law.reference) and not law.revolution.hoop


class Forms:
    """A region's matrices by scikit-fem. They are kept for as long as its material only changes by a factor.

    `stored` gives the form in which each is kept and handed out.
    """

    def __init__(
        self,
        law: Law,
        basis: Any,
        mass: Callable[[Array | float], Sparse],
        stored: Callable[[Sparse], Any] = lambda m: m,
    ) -> None:
        self._law, self._basis, self._mass, self._stored = law, basis, mass, stored
        self._kept: dict[int, tuple[Array, Sparse]] = {}

    def terms(self, moduli: Iterable[Array]) -> tuple[list[tuple[float, Sparse]], bool]:
        """The weighted matrices, and whether any had to be assembled. Each modulus has one value, or one a point."""
        terms, fresh, given = [], False, dict(enumerate(moduli))
        if not has_form(self._law):  # all its terms make one matrix
            given[0] = np.column_stack(np.broadcast_arrays(*map(given.pop, range(len(self._law.terms)))))
        for mode, values in given.items():
            if factor := float(values.flat[np.abs(values).argmax()]):
                shape = values / factor
                if not self._holds(mode, shape):
                    self._assemble(mode, shape)
                    fresh = True
                terms.append((factor, self._kept[mode][1]))
        return terms, fresh

    @cached_property
    def _uniform(self) -> Callable[[Array], Sparse]:
        from reference_solvers.forms import Uniform

        return Uniform(self._basis, self._law.strain.shape[2])

    def _holds(self, mode: int, shape: Array) -> bool:
        kept = self._kept.get(mode, (shape[:0],))[0]
        return len(kept) > 0 and np.allclose(kept, shape, rtol=1e-13, atol=1e-14 * (shape.ndim > 1))

    def _assemble(self, mode: int, shape: Array) -> None:
        from reference_solvers import forms

        if shape.ndim > 1:
            tensors = np.tensordot(shape, self._law.tensors, 1)
            matrix = forms.general(self._basis, tensors) if len(shape) > 1 else self._uniform(tensors[0])
            self._kept[mode] = shape, self._stored(matrix)
            return
        coefficient = shape if len(shape) > 1 else float(shape[0])
        if mode < len(self._law.terms):  # a form gives every term at once, and the later ones often fit too
            matrices = getattr(forms, self._law.reference)(self._basis, coefficient)
            self._kept |= {term: (shape, self._stored(matrices[term])) for term in range(mode, len(matrices))}
        else:
            self._kept[mode] = shape, self._stored(self._mass(coefficient))


class _Region:
    """Reads a region's material where scikit-fem integrates it."""

    def __init__(self, law: Law, part: Part, space: ReferenceSpace) -> None:
        self._law, self.part = law, part
        self.basis, points = space.quadratic.basis(space.cells_of(part))
        self._forms = Forms(law, self.basis, lambda coefficient: space.patch(part).mass(coefficient))
        self.sites = space.sites(part, points)
        self._mass_sites = space.quadrature(part) if "alpha" in part.values else None

    def terms(self, queries: Queries) -> tuple[list[tuple[float, Sparse]], bool]:
        law, data = self._law, Reader(self._law, self.part, self.sites, queries)
        moduli = [values * law.thickness(data) for values in law.coefficients(data)]
        if self._mass_sites is not None:
            moduli[-1] = Reader(law, self.part, self._mass_sites, queries)("alpha")
        return self._forms.terms(values[:, 0] for values in moduli)

    def swollen(self, queries: Queries) -> Array | float:
        """The forces of its thermal strain."""
        from reference_solvers.forms import divergence

        if "temperature" not in self.part.values:
            return 0.0
        law, data = self._law, Reader(self._law, self.part, self.sites, queries)
        material = np.hstack(np.broadcast_arrays(*law.coefficients(data))) * law.thickness(data)
        stress = np.tensordot((law.matrix(material) @ law.swelling(data)[:, :-1])[..., 0], law.strain, 1)
        return np.asarray(divergence(self.basis, np.broadcast_to(stress, (len(self.sites.points), *stress.shape[1:]))))


def gathering(d: Discretisation, finer: Restraint, hats: Callable[[Array], Sparse]) -> Sparse:
    """From what a finer space's constraints bear to what d's do. `hats` gives d's functions at some of its nodes."""
    used = np.unique(finer.rows.indices)
    weights = sparse.coo_array(hats(used // d.width))
    entries = weights.data, (weights.col * d.width + used[weights.row] % d.width, weights.row)
    gathered = sparse.csr_array(entries, (d.unknowns, len(used)))[d.fixed] @ finer.rows[:, used].T
    return d.restraint.ties.inverse.T @ gathered if d.restraint.ties else gathered


class Reference:
    """Solves one problem's queries with quadratic elements, and reads the answers at the nodes of a discretisation.

    `reference_solvers` can only hold unknowns. So it is given Tᵀ A T, and each fixed unknown stands for its C u.
    """

    def __init__(self, d: Discretisation, refine: int) -> None:
        from reference_solvers.family import CoarseSpace, Family

        self._discretisation, case = d, d.case
        try:
            self.space = space = ReferenceSpace(case, refine)
            self.loads, self.constraints = Loads(case, space), Constraints(with_own_node_sets(case), space)
            self._load = ReferenceLoads(case, space, self.loads)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{case.mesh.name}: a group does not follow the cells. {error}") from error
        self.regions = [_Region(case.law, part, space) for part in case.regions]
        self.unknowns, identity = len(self.constraints.free), sparse.eye_array(d.width)
        own = space.coarse_nodes(d.space.edges) if isinstance(d.space, Quadratic) else np.arange(d.space.nodes)
        self.read = (own[:, None] * d.width + np.arange(d.width)).ravel()
        self.restraint = restraint = self.constraints.restraint
        same = sparse.eye_array(space.nodes, format="csr")[:, own] if len(own) == space.nodes else None
        self._gather = gathering(d, restraint, space.hats if same is None else same.__getitem__)
        self.coarse = None
        if self.unknowns > FACTORISED[d.mesh.dimension]:
            modes = case.law.near_kernel(space.quadratic.points)
            kernel = modes.reshape(-1, modes.shape[2])
            hats = sparse.kron(space.quadratic.linear_interpolation(), identity, format="csr")
            self.coarse = CoarseSpace(hats @ restraint.coarsened(hats) if restraint.ties else hats, kernel)
        random = any(parameter.field for parameter in case.parameters.values())
        self._drift = d.support.drift_on(space, restraint.free) if d.drift else None
        self._held = np.flatnonzero(~(restraint.pinned(self._drift.pins) if self._drift else restraint).movable)
        self._family = Family(self.unknowns, self._held, 0 if random else MEMORY, self.coarse)

    def terms(self, queries: Queries) -> tuple[list[tuple[float, Sparse]], bool]:
        """One query's weighted matrices, and whether any had to be assembled."""
        found = [region.terms(queries) for region in self.regions]
        robin = [(1.0, self.space.patch(part).mass(values[:, 0])) for part, _, values in self.loads.transfers(queries)]
        return [term for terms, _ in found for term in terms] + robin, any(fresh for _, fresh in found)

    def load(self, queries: Queries) -> Array:
        swollen = sum(region.swollen(queries) for region in self.regions)
        return np.asarray(self._load(queries) + swollen)

    @cached_property
    def _change(self) -> Sparse:
        """From its solvers' unknowns to u."""
        restraint = self.restraint
        assert restraint.ties
        lifts = restraint.picks.T @ (restraint.ties.inverse - sparse.eye_array(len(restraint.fixed))) @ restraint.picks
        return (restraint.square + lifts).tocsr()

    def field(self, unknowns: Array) -> Array:
        return np.asarray(self._change @ unknowns) if self.restraint.ties else unknowns

    def unknowns_of(self, field: Array) -> Array:
        unknowns = field.copy()
        unknowns[self.restraint.fixed] = self.restraint.read(field)
        return unknowns

    def tied(self, given: Any) -> Any:
        """Forces, or a matrix, on those unknowns."""
        if not self.restraint.ties:
            return given
        return (self._change.T @ given @ self._change).tocsr() if given.ndim == 2 else self._change.T @ given

    def gathered(self, unknowns: Array, forces: Array) -> tuple[Array, Array]:
        """From its solvers' to the discretisation's values and forces."""
        values = self._drift.centred(self.field(unknowns)) if self._drift else self.field(unknowns)
        restraint = self.restraint
        return values[self.read], self._gather @ (forces[restraint.fixed] + restraint.borne(forces * restraint.free))

    def outcome(self, query: Query | None) -> Outcome:
        """Solve one query."""
        d, queries = self._discretisation, self._discretisation.queries([query])
        (terms, fresh), load, held = self.terms(queries), self.load(queries), np.zeros(self.unknowns)
        held[self.restraint.fixed] = self.constraints.held(queries)[:, 0]
        load = self.tied(self._drift.balanced(load) if self._drift else load)
        answer = self._family.solve([(c, self.tied(matrix)) for c, matrix in terms], load, held[self._held], fresh)
        values, forces = self.gathered(answer.values, answer.forces)
        if not answer.residual <= WORST_RESIDUAL:
            raise ConvergenceError(
                f"The reference solve stopped at a residual of {answer.residual:.1e}. Look for a part that is "
                "barely held, or an alpha near a resonance.",
                d.shaped(values),
                answer.iterations,
                answer.residual,
            )
        return Outcome(values, forces, answer.iterations, answer.residual)

"""The tuned query path: the learned operator as assembled matrices, on compiled kernels, in SIMD lanes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from nhcs_fem.arrays import Array, Sparse
from nhcs_fem.compiled import Size, kernel, pointer, scratch, size
from nhcs_fem.errors import ConvergenceError
from nhcs_fem.learning.convolution import CompiledCorrector
from nhcs_fem.learning.iteration import correct, richardson, start
from nhcs_fem.learning.preconditioner import REDUCTION, Preconditioner
from nhcs_fem.learning.structure import Structure, Weights
from nhcs_fem.physics.discretisation import System
from nhcs_fem.solvers.blocks import Blocks, lane_groups
from nhcs_fem.solvers.operator import Operator

STEP_TOLERANCE = 1e-4  # of the answer's variation; the error that is left is about a tenth of the last step
NOISE = 1e-13  # of the answer: a step this small is rounding
MAX_STEPS = 60


@dataclass(frozen=True)
class Answers:
    """The learned iteration's results for a batch."""

    values: Array  # (batch, unknowns)
    forces: Array  # (batch, fixed)
    steps: Array  # (batch,) 0 where the iteration failed
    residuals: Array  # ‖L(u) − f‖ over the free unknowns, relative to its value at the start
    corrections: Array  # how far the answer is from satisfying the classical equations, free of units


class QueryPath:
    """Solves with one set of weights."""

    def __init__(self, structure: Structure, weights: Weights, centre: Array, capacity: int = 64) -> None:
        self.structure, self.weights, self._d = structure, weights, structure.discretisation
        difference = structure.form.difference(structure.coboundary @ sparse.diags_array(weights.vertex_scale))
        self._strain = (structure.form.root @ sparse.diags_array(weights.edge_scale) @ difference).tocsr()
        self._divergence = self._strain.T.tocsr()
        self._operator = Operator(self._d, self._assemble)
        self.preconditioner = Preconditioner(self._operator, centre, capacity)
        self._mass = np.repeat(weights.vertex_mass * structure.mesh.vertex_volumes, self._d.width)[:, None]

    def _mass_matrix(self, density: Array) -> Sparse:
        structure, weights, delta = self.structure, self.weights, self.structure.coboundary
        lumped = sparse.diags_array(weights.vertex_mass * (structure.to_vertices @ density))
        return lumped - delta.T @ sparse.diags_array(weights.edge_mass * (structure.to_edges @ density)) @ delta

    def _assemble(self, material: Array, diagonal: Array) -> Blocks:
        material = material[self._d.zones] * self.weights.stiffening
        matrix = self._divergence @ sparse.diags_array(material[:, self.structure.form.modes].ravel()) @ self._strain
        if self._d.width == 1 and material[:, 1].any():
            matrix = matrix + self._mass_matrix(material[:, 1])
        return Blocks.from_scipy(
            (matrix + sparse.diags_array(diagonal) if diagonal.any() else matrix).sorted_indices(), self._d.width
        )

    @cached_property
    def _quadrature(self) -> Blocks:
        """From a lumped load to the learned one."""
        mesh = self.structure.mesh
        scalar = self._mass_matrix(np.ones(len(mesh.cells))) @ sparse.diags_array(1 / mesh.vertex_volumes)
        return Blocks.from_scipy(sparse.kron(scalar, sparse.eye_array(self._d.width)), self._d.width)

    @cached_property
    def _corrector(self) -> CompiledCorrector:
        return CompiledCorrector(self.structure, self.weights)

    def _residual(self, system: System) -> Callable[[Array], Array]:
        """u ↦ L(u) − f, for a system in lanes."""
        structure, d, load = self.structure, self._d, system.boundary_load
        load = self._quadrature.apply(system.body_load, 1, load) if system.body_load.any() else load
        linear = self._operator.residual(system.material, system.transfer, load)
        if not self.weights.layers:
            return linear
        moduli = (system.material[d.zones] * self.weights.stiffening[..., None])[:, structure.form.modes]
        root = np.sqrt(structure.mesh.volumes)[:, None, None]
        unit = structure.unit(system.material)
        pointwise, integrated = d.free[:, None] * unit / self._mass, d.free[:, None] * self._mass / unit

        def residual(u: Array) -> Array:
            stress = moduli * (self._strain @ u).reshape(moduli.shape)
            if structure.corrects_stress:
                return np.asarray(
                    linear(u) + self._divergence @ (root * self._corrector(stress / root)).reshape(-1, len(system))
                )
            density = (self._divergence @ stress.reshape(-1, len(system))) * pointwise
            return np.asarray(
                linear(u) + self._corrector(density.reshape(-1, d.width, len(system))).reshape(u.shape) * integrated
            )

        return residual

    def solve(self, system: System, steps: int | None = None) -> Answers:
        """Iterate until the step is small, or for a given number of `steps`."""
        d, count, plan = self._d, len(system), self.structure.fixed_steps
        answers = Answers(
            np.empty((count, d.unknowns)), np.empty((count, len(d.fixed))), np.zeros(count, int), *np.ones((2, count))
        )
        if plan is None:
            groups, step_sizes = self.preconditioner.plan(system)
        else:
            groups = {b"": list(range(count))}
            step_sizes = plan.step_size * self.structure.unit(system.material)
        for key, members in groups.items():
            for chosen, carried in lane_groups(len(members), self._operator.affine):
                columns = np.array(members)[carried]
                try:
                    with np.errstate(all="ignore"):
                        results = self._solve_lanes(system[columns], key, step_sizes[columns], steps)
                except ConvergenceError:  # no P for this material: the steps stay 0
                    continue
                for target, result in zip(vars(answers).values(), results, strict=True):
                    target[columns[: len(chosen)]] = result[: len(chosen)]
        return answers

    def _solve_lanes(self, system: System, key: bytes, step_sizes: Array, steps: int | None) -> tuple[Array, ...]:
        structure, d, plan = self.structure, self._d, self.structure.fixed_steps
        residual, u = self._residual(system), start(structure, system)
        solver = None if plan else self.preconditioner.solver(key)
        first: list[Array] = []

        def precondition(r: Array) -> Array:
            if not first:
                first.append(self._free_norm(r))
            step = solver.approximate(r, REDUCTION, roughly=True) if solver else r * (d.free[:, None] / self._mass)
            step *= step_sizes
            return step

        sizes = size(d.width), size(len(system))
        if steps := steps or (plan.steps if plan else None):
            u, taken = correct(residual, precondition, u, steps), np.full(len(system), steps)
        else:
            u, taken = _until_settled(richardson(residual, precondition, u), step_sizes, sizes)
        r = residual(u)
        forces, left = r[d.fixed], self._free_norm(r)
        load = system.load
        classical = structure.classical.operator.residual(system.material, system.transfer, load)
        variation = _variation(u, *sizes)[0] * structure.modulus(system.material)
        corrections = self._free_norm(classical(u)) / (variation + 1e-300)
        return u.T, forces.T, taken * np.isfinite(left), left / (first[0] + 1e-300), corrections

    def _free_norm(self, r: Array) -> Array:
        r[self._d.fixed] = 0
        return np.sqrt(np.einsum("ij,ij->j", r, r))


def _until_settled(
    iterates: Iterator[tuple[Array, Array]], step_sizes: Array, sizes: tuple[Size, Size]
) -> tuple[Array, Array]:
    """The last iterate, and the steps that each lane took to converge: 0 if it did not."""
    before, taken = np.full(len(step_sizes), np.inf), np.zeros(len(step_sizes), int)
    for count in range(1, MAX_STEPS + 1):
        u, step = next(iterates)
        if _settle(u, step, count, before, taken, step_sizes, *sizes):
            break
    return u, taken


@kernel
def _variation(u: Array, width: Size, lanes: Size) -> tuple[Array, Array]:
    """Each lane's norm about its mean, floored at rounding, and its plain norm."""
    w, n, values, rows = len(width), len(lanes), pointer(u), len(u) // len(width)
    sums, squares = scratch(u, width, lanes), scratch(u, width, lanes)
    for i in range(w * n):
        sums[i], squares[i] = 0, 0
    for row in range(rows):
        for i in range(w * n):
            sums[i] += values[row * w * n + i]
            squares[i] += values[row * w * n + i] ** 2
    about_mean, plain = np.zeros(n), np.zeros(n)
    for i in range(w * n):
        about_mean[i % n] += squares[i] - sums[i] ** 2 / rows
        plain[i % n] += squares[i]
    return np.sqrt(np.maximum(about_mean, NOISE * plain)), np.sqrt(plain)


@kernel
def _settle(
    u: Array, step: Array, count: int, before: Array, taken: Array, step_sizes: Array, width: Size, lanes: Size
) -> bool:
    """Freeze each lane that has converged or is diverging, by zeroing its step size. Say if all are frozen."""
    (variation, norm), length = _variation(u, width, lanes), _variation(step, width, lanes)[1]
    for lane in range(len(lanes)):
        if step_sizes[lane] != 0:
            rate = length[lane] / before[lane]
            slack = min(1.0, (1 - rate) / max(rate, 1e-3))  # the steps to come add up to rate / (1 − rate) of this one
            if length[lane] <= max(STEP_TOLERANCE * slack * variation[lane], NOISE * norm[lane]):
                taken[lane], step_sizes[lane] = count, 0
            elif not rate < 10:
                step_sizes[lane] = 0
            before[lane] = length[lane]
    return not step_sizes.any()

"""One matrix, and a stream of right-hand sides that change slowly."""

from collections import deque

import numpy as np

from nhcs_fem.linalg.block_matrix import column_norms
from nhcs_fem.linalg.solver import LinearSolver
from nhcs_fem.utils.arrays import Array

MOST_VECTORS, KEPT_VECTORS = 48, 16  # a full basis shrinks to the span of so many latest answers
MOST_ENTRIES = 30_000_000
SAFETY = 4  # on the largest ratio of error to residual so far, for the residual alone to vouch for an answer
SHARPER = 0.03  # an answer that joins the basis is solved this much further, so that the next few need no solve


class RecyclingSolver:
    """Starts each iterative solve from Fischer's projection on the earlier ones, which is often close enough."""

    def __init__(self, solver: LinearSolver) -> None:
        self.solver, self._restraint, self._size, free = (
            solver,
            solver.constraints,
            0,
            solver.constraints.free_dofs,
        )
        room = int(np.clip(MOST_ENTRIES // len(free), KEPT_VECTORS + 2, MOST_VECTORS)) * bool(
            solver.multigrid
        )
        self._vectors, self._images = np.empty((2, room, len(free)))  # V, with Vᵀ A V = I; and A V
        self._latest: deque[Array] = deque(maxlen=KEPT_VECTORS)  # answers, as mixtures of V
        self._ratios = list[float]()

    def solve(self, b: Array, tolerance: float, scale: float) -> tuple[Array, int]:
        """With an error below `tolerance` times the `scale` or its own norm; and the iterations. `b` is flat."""
        solver = self.solver
        if solver.multigrid is None:
            return solver.solve_approximately(b[:, None])[:, 0], 1
        mixture, steps = self._vectors[: self._size] @ b, 0
        x = mixture @ self._vectors[: self._size]
        left = (self._restraint.remove_reactions(b.copy()) - mixture @ self._images[: self._size])[
            :, None
        ]
        scale, length = max(scale, column_norms(x[:, None])[0]), column_norms(left)[0]
        error = SAFETY * max(self._ratios) * length if len(self._ratios) >= KEPT_VECTORS else np.inf
        if error > tolerance * scale:
            error = column_norms(solver.estimate_error(left))[0]
            self._ratios = sorted([*self._ratios, error / (length + 1e-300)])[-KEPT_VECTORS:]
        if error > (allowed := tolerance * max(scale, error)):
            found = solver.solve(
                left, tolerance=float(np.clip(SHARPER * allowed / error, 1e-10, 1e-3))
            )
            x, steps = x + found.values[:, 0], found.iterations
            mixture = self._grow(found.values[:, 0], mixture)
        self._latest.append(np.pad(mixture, (0, len(self._vectors) - len(mixture))))
        if self._size == len(self._vectors):
            self._shrink()
        return x, steps

    def _grow(self, step: Array, mixture: Array) -> Array:
        vectors, images = self._vectors[: self._size], self._images[: self._size]
        overlap = images @ step
        step = step - overlap @ vectors
        image = self.solver.matrix.equations(np.zeros((len(step), 1)), self._restraint).residual(
            step[:, None]
        )[:, 0]
        if not (energy := step @ image) > 0:
            return mixture
        self._vectors[self._size], self._images[self._size] = (
            step / energy**0.5,
            self._restraint.remove_reactions(image) / energy**0.5,
        )
        self._size += 1
        return np.append(mixture + overlap, energy**0.5)

    def _shrink(self) -> None:
        span = np.linalg.qr(np.array(self._latest).T)[0].T
        self._size = len(span)
        self._vectors[: len(span)], self._images[: len(span)] = (
            span @ self._vectors,
            span @ self._images,
        )
        self._latest.extend([np.pad(span @ old, (0, len(old) - len(span))) for old in self._latest])

"""Our own solve of a large mesh. It runs in a process of its own."""

from pathlib import Path

import nhcs_fem as nhcs
from benchmarks.harness import memory, timed
from benchmarks.large import as_read
from benchmarks.parts import PARTS


def whole(name: str, path: Path, small: Path, order: int, repeats: int) -> dict[str, float]:
    """From the mesh in memory to the solution."""
    part, mesh = PARTS[name], nhcs.read_mesh(path)
    nhcs.solve(part.problem(small, order=order, refine=2 - order)).summary()  # loads the kernels
    fresh, _ = as_read(mesh), memory(reset=True)
    seconds, solution = timed(lambda: nhcs.solve(part.problem(fresh(), order=order)), repeats)
    return {
        "seconds": seconds,
        "stress": timed(solution.summary)[0],
        "peak": memory(),
        "unknowns": solution.postprocessor.values.size,
        "iterations": solution.iterations,
        "corner": solution.values[mesh.points.sum(axis=1).argmax(), 1],
    }

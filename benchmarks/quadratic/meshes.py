"""The curved parts' mesh files are written once, for both tables and for quick runs too."""

from pathlib import Path

from benchmarks.harness import BenchmarkRun
from benchmarks.parts import PARTS


def get_mesh_file(bench: BenchmarkRun, part_name: str, cell_size: float) -> Path:
    """Return the path of a part's uniform linear mesh, which Gmsh writes if it is not yet there."""
    path = bench.folder.parent / f"{part_name}-{cell_size}.msh"
    if path.exists():
        return path
    return PARTS[part_name].mesh(path, cell_size)

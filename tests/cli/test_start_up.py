"""A command starts quickly: it imports only what it needs, and keeps its kernels on disk.

A kernel is a function that Numba compiles. Numba caches its machine code in a .nbc file, and lists
that file in a .nbi index.
"""

import os
import subprocess
import sys

from tests.support import MESHES, ROOT

# This script runs two commands. It then prints a line with the heavy libraries that were imported,
# and a line with the number of times that the assembly kernel was compiled.
INFO_AND_SOLVE_SCRIPT = f"""
import sys
from nhcs_fem.cli import app
from nhcs_fem.discrete.assembly import _assemble_rows

mesh = {str(MESHES / "bracket.msh")!r}
case = {str(ROOT / "examples" / "plate_with_hole.toml")!r}
app(["info", mesh], standalone_mode=False)
app(["solve", case, "-o", "a.vtu"], standalone_mode=False)
heavy_libraries = {{"torch", "gmsh", "pyvista", "dask", "skfem"}} & set(sys.modules)
print(sorted(heavy_libraries))
print(len(_assemble_rows.stats.cache_misses))
"""
# This script runs one small kernel, which labels the connected components of a graph. The graph has
# three vertices, and one edge from vertex 0 to vertex 2.
KERNEL_SCRIPT = """
import numpy
from nhcs_fem.mesh.topology import label_components

print(label_components(numpy.array([[0, 2]]), 3))
"""
KERNEL_OUTPUT = "[0 1 0]\n"


def run_python(script, **options):
    """Run a script in a new process, and return what it printed."""
    command = [sys.executable, "-c", script]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_a_second_run_of_info_and_solve_imports_no_heavy_library_and_reuses_the_kernel(tmp_path):
    run_python(INFO_AND_SOLVE_SCRIPT, cwd=tmp_path)
    second_output = run_python(INFO_AND_SOLVE_SCRIPT, cwd=tmp_path)
    *_, heavy_libraries, compilation_count = second_output.splitlines()
    assert heavy_libraries == "[]"
    assert compilation_count == "0"


def test_a_damaged_or_unwritable_kernel_cache_costs_only_time(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(KERNEL_SCRIPT, env=environment) == KERNEL_OUTPUT

    (code_file,) = tmp_path.rglob("*.nbc")
    (index_file,) = tmp_path.rglob("*.nbi")
    truncated_size = 40  # Any size well short of a whole file would do.
    for cache_file in (code_file, index_file):
        cache_file.write_bytes(cache_file.read_bytes()[:truncated_size])
        assert run_python(KERNEL_SCRIPT, env=environment) == KERNEL_OUTPUT
        assert cache_file.stat().st_size > truncated_size  # The file was written again.

    # Make the index unwritable by putting a folder in its place. Taking away the permission to
    # write would not do, since the tests may run as root.
    index_file.unlink()
    index_file.mkdir()
    assert run_python(KERNEL_SCRIPT, env=environment) == KERNEL_OUTPUT

"""A command starts quickly: it imports only what it needs, and keeps its kernels on disk."""

import os
import subprocess
import sys

from tests.support import MESHES, ROOT

# Its last line lists the heavy libraries that were imported, and counts a kernel's compilations.
INFO_AND_SOLVE_SCRIPT = f"""
import sys
from nhcs_fem.cli import app
from nhcs_fem.discrete.assembly import _assemble_rows

mesh = {str(MESHES / "bracket.msh")!r}
case = {str(ROOT / "examples" / "plate_with_hole.toml")!r}
app(["info", mesh], standalone_mode=False)
app(["solve", case, "-o", "a.vtu"], standalone_mode=False)
heavy_libraries = {{"torch", "gmsh", "pyvista", "dask", "skfem"}} & set(sys.modules)
print(sorted(heavy_libraries), len(_assemble_rows.stats.cache_misses))
"""
# It runs one small kernel. Of three vertices, the first and the last are joined.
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


def test_info_and_an_untrained_solve_load_no_heavy_library_and_compile_once(tmp_path):
    run_python(INFO_AND_SOLVE_SCRIPT, cwd=tmp_path)
    second_output = run_python(INFO_AND_SOLVE_SCRIPT, cwd=tmp_path)
    assert second_output.splitlines()[-1] == "[] 0"


def test_a_damaged_or_unwritable_kernel_cache_costs_only_time(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(KERNEL_SCRIPT, env=environment) == KERNEL_OUTPUT

    (code_file,) = tmp_path.rglob("*.nbc")
    (index_file,) = tmp_path.rglob("*.nbi")
    for cache_file in (code_file, index_file):
        cache_file.write_bytes(cache_file.read_bytes()[:40])
        assert run_python(KERNEL_SCRIPT, env=environment) == KERNEL_OUTPUT
        assert cache_file.stat().st_size > 40

    # Not even root can write a file in the place of a folder.
    index_file.unlink()
    index_file.mkdir()
    assert run_python(KERNEL_SCRIPT, env=environment) == KERNEL_OUTPUT

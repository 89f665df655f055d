"""Reading case files: their encodings and spellings, their mistakes, and published benchmarks."""

import shutil

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.validation import CASES, solve_case
from tests.support import MESHES

# The path has "/t", which becomes a TOML escape when it is written with a backslash.
CASE = """# température
mesh = "new/tôle.msh"
physics = "poisson"
[parameters]
k = { range = [1, 3] }
[domain]
conductivity = "k"
[boundary.left]
value = 0
[boundary.right]
flux = 4
"""
CASE_WITH_CAPITALS = (
    CASE.replace("mesh =", "Mesh =")
    .replace("poisson", "Poisson")
    .replace("range", "RANGE")
    .replace("[boundary", "[Boundary")
    .replace("flux", "Flux")
)
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
VARIANTS = {
    **{encoding: CASE.encode(encoding) for encoding in ENCODINGS},
    "crlf": CASE.replace("\n", "\r\n").encode(),
    "backslash": CASE.replace("/", "\\").encode(),
    "escaped backslash": CASE.replace("/", "\\\\").encode(),
    "letter case": CASE_WITH_CAPITALS.encode(),
}
# The text of each faulty case, and a pattern that its message must match.
BAD_CASES = {
    "decimal comma": (CASE.replace("= 4", "= 4,5"), r"(?s)not valid TOML.*line 11.*flux = 4,5"),
    "misspelt table": (CASE.replace("[domain]", "[domian]"), 'Did you mean "domain"'),
    "infinite value": (
        CASE.replace("= 4", "= inf"),
        r"case.toml: \[boundary.right\] flux is not a finite",
    ),
    "date for a value": (CASE.replace("= 4", "= 2026-01-01"), "number or a formula"),
    "missing mesh": (CASE.replace("tôle", "gone"), "does not exist"),
    "later version": ("version = 2\n" + CASE, "Upgrade"),
    "plane stress for heat": ("plane = 'stress'\n" + CASE, "elasticity only"),
    "empty file": ("", "needs a line"),
    "deeply nested list": ("a = " + "[" * 5000, "nested"),
    "overlong key": ("a." * 5000 + "a = 1", "parts"),
}


@pytest.fixture
def load_from_bytes(tmp_path):
    """Give a function that saves a case file beside the mesh that `CASE` names, and loads it."""
    (tmp_path / "new").mkdir()
    shutil.copy(MESHES / "unit_square.msh", tmp_path / "new" / "tôle.msh")

    def load(content):
        (tmp_path / "case.toml").write_bytes(content)
        return nhcs.load_case(tmp_path / "case.toml")

    return load


@pytest.mark.parametrize("variant", VARIANTS)
def test_encoding_and_spelling_do_not_change_a_case(load_from_bytes, variant):
    """A flux of 4 through the default conductivity of 2 gives u = 2 x."""
    solution = nhcs.solve(load_from_bytes(VARIANTS[variant]))
    x = solution.problem.mesh.points[:, 0]
    assert np.allclose(solution.values, 2 * x)


@pytest.mark.parametrize("mistake", BAD_CASES)
def test_a_bad_case_file_is_refused_with_its_cause(load_from_bytes, mistake):
    text, cause = BAD_CASES[mistake]
    with pytest.raises(nhcs.InputError, match=cause):
        load_from_bytes(text.encode())


@pytest.mark.parametrize("name", CASES)
def test_published_benchmarks_are_met(gmsh, tmp_path, name):
    benchmark = CASES[name]
    results = solve_case(name, tmp_path)
    published = results["published"]
    assert results["ours"] == pytest.approx(published, rel=benchmark.tolerance)
    assert results["reference"] == pytest.approx(published, rel=benchmark.reference_tolerance)

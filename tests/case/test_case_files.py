import shutil

import numpy as np
import pytest

import nhcs_fem as nhcs
from benchmarks.validation import CASES, solve_case
from tests.support import MESHES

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
SHOUTED = (
    CASE.replace("mesh =", "Mesh =")
    .replace("poisson", "Poisson")
    .replace("range", "RANGE")
    .replace("[boundary", "[Boundary")
    .replace("flux", "Flux")
)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "new").mkdir()
    shutil.copy(MESHES / "unit_square.msh", tmp_path / "new" / "tôle.msh")

    def from_bytes(data):
        (tmp_path / "case.toml").write_bytes(data)
        return nhcs.load_case(tmp_path / "case.toml")

    return from_bytes


VARIANTS = {
    **{
        encoding: CASE.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "crlf": CASE.replace("\n", "\r\n").encode(),
    "backslash": CASE.replace("/", "\\").encode(),
    "escaped backslash": CASE.replace("/", "\\\\").encode(),
    "letter case": SHOUTED.encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_case_saved_another_way_reads_like_a_clean_one(load, variant):
    solution = nhcs.solve(load(VARIANTS[variant]))
    assert np.allclose(solution.values, 2 * solution.problem.mesh.points[:, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE.replace("= 4", "= 4,5"), r"(?s)not valid TOML.*line 11.*flux = 4,5"),
        (CASE.replace("[domain]", "[domian]"), 'Did you mean "domain"'),
        (CASE.replace("= 4", "= inf"), r"case.toml: \[boundary.right\] flux is not a finite"),
        (CASE.replace("= 4", "= 2026-01-01"), "number or a formula"),
        (CASE.replace("tôle", "gone"), "does not exist"),
        ("version = 2\n" + CASE, "Upgrade"),
        ("plane = 'stress'\n" + CASE, "elasticity only"),
        ("", "needs a line"),
        ("a = " + "[" * 5000, "nested"),
        ("a." * 5000 + "a = 1", "parts"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_bad_case_is_refused_with_its_cause(load, text, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        load(text.encode())


@pytest.mark.parametrize("name", CASES)
def test_published_benchmarks_are_met(gmsh, tmp_path, name):
    found, case = solve_case(name, tmp_path), CASES[name]
    assert found["ours"] == pytest.approx(found["published"], rel=case.tolerance)
    assert found["reference"] == pytest.approx(found["published"], rel=case.reference_tolerance)

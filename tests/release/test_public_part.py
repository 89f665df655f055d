"""Solving and training on a public CAD part through the `nhcs` command, as a user would.

These tests take a minute. They are skipped unless the environment variable NHCS_PUBLIC_PARTS names
the folder of public parts.

A hot spot is a local maximum of the von Mises stress or of the flux. `finite_peak` is the highest
von Mises stress or flux that is not due to a singular point.
"""

import json
import os

import pytest

from benchmarks.cad.measure import write_case_with_keys
from benchmarks.cad.meshing import FOLDER_VARIABLE
from benchmarks.cad.parts import PARTS, write_case

pytestmark = [
    pytest.mark.skipif(FOLDER_VARIABLE not in os.environ, reason=f"{FOLDER_VARIABLE} is not set"),
    pytest.mark.usefixtures("gmsh"),
]

BRACKET = PARTS["ribbed_bracket"]
# CalculiX gives this largest displacement with C3D10 elements, at the part's usual cell size.
CALCULIX_DISPLACEMENT = 0.0900
# The highest von Mises stress that stays finite under refinement, and where it is.
PEAK_STRESS = 81.4
PEAK_POSITION = [47.7, 0.5, 39.8]

# The middle of these ranges is the load of the part's own case.
LOAD_PARAMETERS = """\
[parameters]
side = { range = [-500, 500] }
down = { range = [-6000, -4000] }
"""


def run_solve(run, *arguments):
    """Run `nhcs solve`, which must succeed, and return its JSON summary."""
    status, output, errors = run("solve", *arguments, "--json")
    assert status == 0, errors
    return json.loads(output)


def test_the_ribbed_bracket_has_the_displacement_that_calculix_gives(run, tmp_path):
    summary = run_solve(run, write_case(BRACKET, tmp_path))
    assert summary["max_displacement"] == pytest.approx(CALCULIX_DISPLACEMENT, rel=1e-3)


def test_adaptive_refinement_of_a_coarse_ribbed_bracket_converges_to_its_peak_stress(run, tmp_path):
    coarse_case = write_case(BRACKET, tmp_path, size_factor=4)
    summary = run_solve(run, write_case_with_keys(coarse_case, peak_accuracy=0.01))
    hot_spot = next(spot for spot in summary["hot_spots"] if not spot["singular"])
    assert summary["finite_peak"] == hot_spot["value"]
    assert hot_spot["value"] == pytest.approx(PEAK_STRESS, rel=0.02)
    assert hot_spot["position"] == pytest.approx(PEAK_POSITION, abs=6)


def test_a_model_of_the_ribbed_bracket_has_its_peak_stress_and_displacement(run, tmp_path):
    case = write_case(BRACKET, tmp_path, size_factor=1.6)
    text = case.read_text().replace("force = [0, 0, -5000]", 'force = [0, "side", "down"]')
    case.write_text(text + LOAD_PARAMETERS)
    status, _, errors = run("train", case, "-o", "bracket.safetensors")
    assert status == 0, errors

    summary = run_solve(run, case, "--model", "bracket.safetensors")
    assert summary["method"] == "nhcs"
    assert summary["finite_peak"] == pytest.approx(PEAK_STRESS, rel=0.03)
    assert summary["max_displacement"] == pytest.approx(CALCULIX_DISPLACEMENT, rel=0.02)

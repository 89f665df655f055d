"""Solving and training on a public CAD part, as a user would. These need NHCS_PUBLIC_PARTS, and take a minute."""

import json
import os

import pytest

from benchmarks.cad.measure import with_keys
from benchmarks.cad.meshing import FOLDER_VARIABLE
from benchmarks.cad.parts import PARTS, write_case

pytestmark = [
    pytest.mark.skipif(FOLDER_VARIABLE not in os.environ, reason=f"{FOLDER_VARIABLE} is not set"),
    pytest.mark.usefixtures("gmsh"),
]

BRACKET = PARTS["ribbed_bracket"]
CALCULIX_DISPLACEMENT = 0.0900  # by C3D10 elements, at the part's usual cell size
PEAK = 81.4
PEAK_POSITION = [47.7, 0.5, 39.8]


def solved(run, *arguments):
    status, output, errors = run("solve", *arguments, "--json")
    assert status == 0, errors
    return json.loads(output)


def test_the_ribbed_bracket_has_calculixs_displacement(run, tmp_path):
    result = solved(run, write_case(BRACKET, tmp_path))
    assert result["max_displacement"] == pytest.approx(CALCULIX_DISPLACEMENT, rel=1e-3)


def test_a_coarse_ribbed_bracket_converges_to_its_peak(run, tmp_path):
    result = solved(
        run, with_keys(write_case(BRACKET, tmp_path, size_factor=4), peak_accuracy=0.01)
    )
    spot = next(spot for spot in result["hot_spots"] if not spot["singular"])
    assert result["finite_peak"] == spot["value"] == pytest.approx(PEAK, rel=0.02)
    assert spot["position"] == pytest.approx(PEAK_POSITION, abs=6)


def test_a_model_of_the_ribbed_bracket_has_its_peak(run, tmp_path):
    case = write_case(BRACKET, tmp_path, size_factor=1.6)
    text = case.read_text().replace("force = [0, 0, -5000]", 'force = [0, "side", "down"]')
    case.write_text(
        text + "[parameters]\nside = { range = [-500, 500] }\ndown = { range = [-6000, -4000] }\n"
    )
    assert run("train", case, "-o", "bracket.safetensors")[0] == 0
    result = solved(run, case, "--model", "bracket.safetensors")
    assert result["method"] == "nhcs"
    assert result["finite_peak"] == pytest.approx(PEAK, rel=0.03)
    assert result["max_displacement"] == pytest.approx(CALCULIX_DISPLACEMENT, rel=0.02)

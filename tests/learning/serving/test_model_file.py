import pickle
from dataclasses import replace

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import nhcs_fem as nhcs
from nhcs_fem.learning import model_file
from tests.support import TOP, holed, small_plate


@pytest.fixture
def saved(plate_model, tmp_path):
    plate_model.save(tmp_path / "m.safetensors")
    return tmp_path / "m.safetensors"


def test_a_saved_model_gives_the_same_answers_and_report(plate_model, saved):
    again = nhcs.load_model(saved, small_plate())
    assert np.array_equal(again.solve({"nu": 0.2}).values, plate_model.solve({"nu": 0.2}).values)
    assert np.array_equal(again.solve().field("stress"), plate_model.solve().field("stress"))
    assert again.report == plate_model.report


def nudged(by):
    mesh = holed(2, 10)
    points = mesh.p.copy()
    points[0, 40] += by
    return type(mesh)(points, mesh.t)


def test_rounding_of_the_mesh_and_the_layout_of_a_formula_do_not_matter(plate_model, saved):
    assert (
        nhcs.load_model(
            saved, small_plate(mesh=nudged(1e-15), domain={"YOUNG": " E", "poisson": "nu"})
        ).report
        == plate_model.report
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"refine": 1}, "number of vertices was 120 and is now"),
        ({"mesh": nudged(1e-4)}, "positions of the vertices differ"),
        ({"plane": "strain"}, "plane was stress and is now strain"),
        ({"domain": {"young": "2*E", "poisson": "nu"}}, r"\[domain\] young was E"),
        (
            {"boundary": {"top": {"where": TOP, "displacement": [0, "lift"]}}},
            r"\[boundary.bottom\] displacement",
        ),
    ],
)
def test_another_problem_is_refused_with_what_differs(saved, changes, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.load_model(saved, small_plate(**changes))


def test_damaged_foreign_and_newer_files_are_refused(saved):
    whole, tensors = saved.read_bytes(), load_file(saved)
    with safe_open(saved, "numpy") as file:
        metadata = file.metadata()
    for data, cause in (
        (whole[:-9], "not a whole"),
        (whole[:-9] + b"\1" * 9, "checksum"),
        (pickle.dumps({}), "not a whole"),
        (b"", "not a whole"),
    ):
        saved.write_bytes(data)
        with pytest.raises(nhcs.InputError, match=cause):
            nhcs.load_model(saved, small_plate())
    for changed, cause in (({}, "no model"), (metadata | {"version": "4"}, "Upgrade")):
        save_file(tensors, saved, changed)
        with pytest.raises(nhcs.InputError, match=cause):
            nhcs.load_model(saved, small_plate())


@pytest.mark.parametrize("name", ["patch_cells", "corner_points", "patch_starts", "matrices"])
def test_a_read_out_that_does_not_fit_the_mesh_is_refused(plate_model, tmp_path, name):
    learned = plate_model.state
    array = getattr(learned.readout, name)
    wrong = replace(learned.readout, **{name: array[1:] if name == "matrices" else array + 10**6})
    model_file.write_model_file(tmp_path / "m", replace(learned, readout=wrong))
    with pytest.raises(nhcs.InputError, match="do not fit"):
        nhcs.load_model(tmp_path / "m", small_plate())

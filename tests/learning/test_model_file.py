"""A model file gives back the model that was saved, and only for the problem it was trained on.

The read-out is a model's learned map to the stress.
"""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import nhcs_fem as nhcs
from nhcs_fem.learning.model_file import write_model_file
from tests.support import TOP, box_with_hole, small_plate


@pytest.fixture
def model_path(plate_model, tmp_path):
    """A file that holds the model of the small plate."""
    path = tmp_path / "plate.safetensors"
    plate_model.save(path)
    return path


def plate_mesh_with_moved_vertex(distance):
    mesh = box_with_hole(2, 10)
    points = mesh.p.copy()
    points[0, 40] += distance
    return type(mesh)(points, mesh.t)


def test_a_saved_model_gives_the_same_answers_and_report(plate_model, model_path):
    loaded = nhcs.load_model(model_path, small_plate())
    assert np.array_equal(loaded.solve({"nu": 0.2}).values, plate_model.solve({"nu": 0.2}).values)
    assert np.array_equal(loaded.solve().field("stress"), plate_model.solve().field("stress"))
    assert loaded.report == plate_model.report


def test_round_off_in_the_mesh_and_the_layout_of_a_formula_do_not_matter(plate_model, model_path):
    problem = small_plate(
        mesh=plate_mesh_with_moved_vertex(1e-15), domain={"YOUNG": " E", "poisson": "nu"}
    )
    assert nhcs.load_model(model_path, problem).report == plate_model.report


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"refine": 1}, "number of vertices was 120 and is now"),
        ({"mesh": plate_mesh_with_moved_vertex(1e-4)}, "positions of the vertices differ"),
        ({"plane": "strain"}, "plane was stress and is now strain"),
        ({"law": "stvk"}, "law was not given and is now stvk"),
        ({"domain": {"young": "2*E", "poisson": "nu"}}, r"\[domain\] young was E"),
        (
            {"boundary": {"top": {"where": TOP, "displacement": [0, "lift"]}}},
            r"\[boundary.bottom\] displacement",
        ),
    ],
)
def test_another_problem_is_refused_with_what_differs(model_path, changes, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.load_model(model_path, small_plate(**changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        pytest.param(lambda contents: contents[:-9], "not a whole", id="truncated"),
        pytest.param(lambda contents: contents[:-9] + b"\1" * 9, "checksum", id="overwritten"),
        pytest.param(lambda _: pickle.dumps({}), "not a whole", id="a pickle"),
        pytest.param(lambda _: b"", "not a whole", id="empty"),
    ],
)
def test_a_damaged_file_is_refused(model_path, damage, message):
    model_path.write_bytes(damage(model_path.read_bytes()))
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.load_model(model_path, small_plate())


def replace_metadata(path, metadata):
    """Write a copy of a safetensors file with other metadata, and return the copy's path."""
    copy_path = path.with_name("copy.safetensors")
    save_file(load_file(path), copy_path, metadata)
    return copy_path


def test_a_safetensors_file_of_another_program_is_refused(model_path):
    foreign_path = replace_metadata(model_path, {})
    with pytest.raises(nhcs.InputError, match="no model"):
        nhcs.load_model(foreign_path, small_plate())


def test_a_file_of_a_newer_version_is_refused(model_path):
    with safe_open(model_path, "numpy") as file:
        metadata = file.metadata()
    newer_path = replace_metadata(model_path, metadata | {"version": "4"})
    with pytest.raises(nhcs.InputError, match="Upgrade"):
        nhcs.load_model(newer_path, small_plate())


@pytest.mark.parametrize("name", ["patch_cells", "corner_points", "patch_starts", "matrices"])
def test_a_stress_readout_that_does_not_fit_the_mesh_is_refused(plate_model, tmp_path, name):
    state = plate_model.state
    array = getattr(state.readout, name)
    # The matrices become one too few, and the arrays of indices point out of range.
    wrong_array = array[1:] if name == "matrices" else array + 10**6
    wrong_readout = replace(state.readout, **{name: wrong_array})
    path = tmp_path / "plate.safetensors"
    write_model_file(path, replace(state, readout=wrong_readout))
    with pytest.raises(nhcs.InputError, match="do not fit"):
        nhcs.load_model(path, small_plate())

"""Small inputs that other solvers, or earlier releases, get wrong.

Each has a folder in `cases`, which is named for the fault. An expected value comes from a closed
form or from CalculiX.

A case is the description of a problem: its mesh, materials, supports and loads. The reference
solver is scikit-fem's independent solve of the same problem.
"""

from pathlib import Path

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.problems.from_file import read_case_file

CASES = Path(__file__).parent / "cases"

for_both_solvers = pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])


def load_problem(folder, file="case.toml", **replacements):
    """Load a case, with any of its top-level keys or tables replaced."""
    case = read_case_file(CASES / folder / file)
    case.tables.update(replacements)
    return case.problem()


def read_quantity(solution, quantity):
    """Read "reaction GROUP", "probe NAME" or "largest", which is the largest absolute value."""
    kind, _, name = quantity.partition(" ")
    if kind == "largest":
        return np.abs(solution.values).max()
    if kind == "reaction":
        return solution.reactions[name]
    return solution.probes[name]


def has_warning(solution, words):
    return any(words in warning for warning in solution.warnings)


def for_each_case(rows):
    """Run a test on each row of expected values, with the row's folder as the test's id."""
    names = ("folder", "quantity", "expected", "tolerance")
    return pytest.mark.parametrize(names, rows, ids=[folder for folder, *_ in rows])


@for_each_case(
    [
        ("refine-node-set", "reaction RIGHT", 1, 1e-9),
        ("node-set-two-regions", "reaction RIGHT", 3, 1e-9),
        ("small-heater-pulse", "probe p", 1, 1e-6),
        ("weaker-second-pulse", "probe p", 13, 1e-6),
        ("latent-heat-skipped", "probe p", 70, 1e-5),
        ("bore-opened-from-axis", "probe p", [-1.3667, 0], 1e-4),
        ("axis-off-by-a-nanometre", "probe p", 1, 1e-3),
        ("tiff-12-bit", "reaction right", 3.25, 1e-9),
        ("tiff-16-bit-white-is-zero", "reaction right", 3.25, 1e-9),
        ("tiff-signed-8-bit", "reaction right", 3.25, 1e-9),
        ("tiff-with-thumbnail", "reaction right", 3.25, 1e-9),
        ("imagej-one-directory", "reaction right", 3.25, 1e-9),
        ("windows-paths", "reaction RIGHT", 3.25, 1e-9),
        ("exodus-id-zero", "largest", 2, 1e-9),
        ("exodus-tri3-shell-sides", "reaction left", -1, 1e-9),
        ("calculix-shell-faces", "largest", 2, 1e-9),
        ("med-accented-name", "reaction left", -1, 1e-9),
        ("med-without-groups", "reaction left", -1, 1e-9),
        ("xdmf-mesh-and-tags", "reaction left", -1, 1e-9),
        ("axisymmetric-warning", "largest", 1, 1e-9),
        ("quarter-turn-called-buckling", "probe p", [-1, 1], 1e-7),
        ("rising-conductivity-fails", "reaction right", 294.83, 2e-3),
        ("stepped-conductivity-fails", "reaction right", 14, 3e-3),
        ("thermostat-stops", "largest", 50, 1e-4),
    ]
)
def test_the_solution_is_right_and_has_no_warning(folder, quantity, expected, tolerance):
    solution = nhcs.solve(load_problem(folder))
    assert read_quantity(solution, quantity) == pytest.approx(expected, rel=tolerance, abs=1e-9)
    assert not solution.warnings


@for_each_case(
    [
        ("refine-node-set", "reaction RIGHT", 1, 1e-9),
        ("node-set-two-regions", "reaction RIGHT", 3, 1e-9),
        ("weaker-second-pulse", "probe p", 13, 1e-6),
        ("latent-heat-skipped", "probe p", 70, 1e-4),
        ("quarter-turn-called-buckling", "probe p", [-1, 1], 1e-7),
    ]
)
def test_the_reference_solution_is_right(folder, quantity, expected, tolerance):
    solution = nhcs.solve_reference(load_problem(folder))
    assert read_quantity(solution, quantity) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("folder", "cause"),
    [
        ("sector-with-curved-cuts", "turned by 5°"),
        ("periodic-jumps-contradict", "jumps .* contradict"),
        ("imagej-two-channels", "2 channels"),
        ("mid-side-set", "only mid-side nodes"),
        ("undershoot-blamed-on-conductivity", "quadratic elements undershoot"),
    ],
)
def test_the_refusal_names_the_real_cause(folder, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(load_problem(folder))


def test_clamping_the_temperature_in_the_conductivity_cures_an_undershoot_as_advised():
    domain = {"conductivity": "0.02 + min(max(u, 20), 1500)/3000", "capacity": 2e5}
    time = {"end": 1, "initial": 20}
    problem = load_problem("undershoot-blamed-on-conductivity", domain=domain, time=time)
    assert nhcs.solve(problem).values.max() == 1500


def test_a_right_hand_side_that_is_only_round_off_gives_the_linear_field():
    problem = load_problem("zero-by-symmetry")
    exact = problem.mesh.points @ [0.3, 0.1, 0]
    assert nhcs.solve(problem).values == pytest.approx(exact, abs=1e-12)


def test_a_bar_vibrates_in_flight_as_it_does_at_rest():
    """After five whole periods, its ends have their initial offsets of 1e-5 and -1e-5 again."""
    probes = nhcs.solve(load_problem("ringing-in-flight")).probes
    assert probes["a"][0] - probes["b"][0] == pytest.approx(2e-5, rel=2e-3)


@for_both_solvers
def test_a_support_that_has_stopped_has_no_velocity(solve):
    solution = solve(load_problem("stopped-support-velocity"))
    on_support = solution.problem.mesh.points[:, 0] < 1e-9
    assert np.abs(solution.field("velocity")[on_support]).max() < 1e-12


@for_both_solvers
def test_a_source_that_is_narrower_than_a_cell_keeps_its_total(solve):
    solution = solve(load_problem("narrow-source-unseen"))
    assert sum(solution.reactions.values()) == pytest.approx(-1, rel=1e-3)


def test_a_narrow_source_on_linear_elements_has_a_warning_with_its_position():
    solution = nhcs.solve(load_problem("narrow-source-unseen", order=1))
    assert has_warning(solution, "varies abruptly within the cells near (0.5")


def test_a_narrow_moving_source_deposits_all_its_heat():
    """A unit of heat spreads evenly over an insulated plate whose area is 1/2."""
    solution = nhcs.solve(load_problem("narrow-moving-spot"))
    assert solution.probes["p"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("folder", "file", "heat_flow"),
    [("mask-0-1-png", "mask.png", 3.25), ("labels-0-1-2", "labels.png", 28)],
)
def test_labels_that_are_read_as_grey_levels_have_a_warning_whose_advice_works(
    folder, file, heat_flow
):
    assert has_warning(nhcs.solve(load_problem(folder)), "labels = true")
    scan = {"field": "image", "files": CASES / folder / file, "labels": True}
    solution = nhcs.solve(load_problem(folder, parameters={"scan": scan}))
    assert solution.reactions["right"] == pytest.approx(heat_flow)
    assert not solution.warnings


def solve_with_image(file):
    return nhcs.solve(load_problem("images"), {"scan": CASES / "images" / file})


@pytest.mark.parametrize(
    "file", ["12bit.tif", "float64.tif", "white_is_zero_16.tif", "with_thumbnail.tif", "mask01.npy"]
)
def test_each_encoding_of_one_image_gives_the_same_heat_flow(file):
    assert solve_with_image(file).reactions["RIGHT"] == pytest.approx(3.25)


def test_a_tiff_is_turned_upright_by_its_orientation_tag():
    turned = solve_with_image("orientation6.tif")
    upright = solve_with_image("upright.png")
    assert turned.values == pytest.approx(upright.values)


def test_a_png_with_a_transparent_grey_level_is_refused():
    with pytest.raises(nhcs.InputError, match="transparent"):
        solve_with_image("transparent.png")


def test_a_crack_of_one_pixel_has_a_warning():
    assert has_warning(nhcs.solve(load_problem("image-thin-crack")), "thinner than a cell")


def test_an_exact_solution_on_an_image_of_two_phases_has_no_estimated_error():
    assert nhcs.solve(load_problem("image-false-estimate")).estimated_error < 1e-6


def test_a_body_that_expands_without_stress_is_not_refined_and_has_no_hot_spot():
    problem = load_problem("stress-free-never-accurate")
    solution = nhcs.solve(problem)
    assert len(solution.problem.mesh.cells) == len(problem.mesh.cells)
    assert not solution.hot_spots
    assert not solution.warnings


@pytest.mark.parametrize(("options", "tolerance"), [({}, 0.012), ({"refine": 2}, 2e-3)])
def test_a_tube_of_twenty_node_bricks_converges_to_lames_displacement(options, tolerance):
    solution = nhcs.solve(load_problem("c3d20-middles", **options))
    assert solution.probes["bore"][0] == pytest.approx(1.967e-3, rel=tolerance)


@pytest.mark.usefixtures("brief_training")
def test_a_model_with_node_sets_across_two_regions_has_the_exact_heat_flow():
    """The regions conduct in parallel, so the flow is (1 + k) / 2."""
    model = nhcs.train(load_problem("node-set-two-regions", "train.toml"), progress=False)
    assert model.solve({"k": 2}).reactions["R"] == pytest.approx(1.5, rel=1e-3)


def curved_problem():
    return load_problem("model-other-curves", "round.toml")


def polygonal_problem():
    """Load a problem whose mesh differs from `curved_problem`'s only in its mid-side nodes."""
    return load_problem("model-other-curves", "polygon.toml")


@pytest.mark.usefixtures("brief_training")
def test_a_model_refuses_a_mesh_with_other_mid_side_nodes(tmp_path):
    path = tmp_path / "round.safetensors"
    nhcs.train(curved_problem(), progress=False).save(path)
    nhcs.load_model(path, curved_problem())
    with pytest.raises(nhcs.InputError, match="mid-side nodes differ"):
        nhcs.load_model(path, polygonal_problem())


def test_a_sweep_does_not_resume_on_a_mesh_with_other_mid_side_nodes(tmp_path):
    folder = tmp_path / "sweep"
    nhcs.run_sweep(curved_problem(), folder, samples=1, progress=False)
    with pytest.raises(nhcs.InputError, match="mid-side nodes differ"):
        nhcs.run_sweep(polygonal_problem(), folder, samples=1, progress=False)


@pytest.mark.parametrize(
    ("file", "area"),
    [
        ("med/quad9.med", 1),
        ("med/no_groups.med", 1),
        ("node-without-coordinates/square.inp", 1),
        ("dat-with-include/main.dat", 0.5),
    ],
)
def test_an_unusual_mesh_file_is_read_with_its_whole_area(file, area):
    assert nhcs.read_mesh(CASES / file).volumes.sum() == pytest.approx(area)


def test_the_name_of_a_med_group_keeps_its_accents():
    mesh = nhcs.read_mesh(CASES / "med-accented-name" / "part.med")
    assert "côté" in [group.name for group in mesh.groups]


def test_the_refusal_of_an_abaqus_deck_of_beams_gives_no_advice_about_gmsh():
    with pytest.raises(nhcs.InputError, match="Beams") as refusal:
        nhcs.read_mesh(CASES / "beams-only-advice" / "beam.inp")
    assert "Gmsh" not in str(refusal.value)

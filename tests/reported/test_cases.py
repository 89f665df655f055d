"""Small inputs that other solvers, or earlier releases, get wrong. Each has a closed form or a CalculiX answer."""

from pathlib import Path

import numpy as np
import pytest

import nhcs_fem as nhcs
from nhcs_fem.problems.load import read_case_file

CASES = Path(__file__).parent / "cases"


def load(folder, file="case.toml", **changes):
    case = read_case_file(CASES / folder / file)
    case.tables.update(changes)
    return case.problem()


def reading(solution, name):
    kind, _, label = name.partition(" ")
    if kind == "largest":
        return np.abs(solution.values).max()
    return (solution.reactions if kind == "reaction" else solution.probes)[label]


@pytest.mark.parametrize(
    ("folder", "name", "expected", "tolerance"),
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
    ],
    ids=lambda value: value if isinstance(value, str) and "-" in value else "",
)
def test_the_answer_is_right_and_has_no_warning(folder, name, expected, tolerance):
    solution = nhcs.solve(load(folder))
    assert reading(solution, name) == pytest.approx(expected, rel=tolerance, abs=1e-9)
    assert not solution.warnings


@pytest.mark.parametrize(
    ("folder", "name", "expected", "tolerance"),
    [
        ("refine-node-set", "reaction RIGHT", 1, 1e-9),
        ("node-set-two-regions", "reaction RIGHT", 3, 1e-9),
        ("weaker-second-pulse", "probe p", 13, 1e-6),
        ("latent-heat-skipped", "probe p", 70, 1e-4),
        ("quarter-turn-called-buckling", "probe p", [-1, 1], 1e-7),
    ],
    ids=lambda value: value if isinstance(value, str) and "-" in value else "",
)
def test_the_reference_is_right_too(folder, name, expected, tolerance):
    assert reading(nhcs.solve_reference(load(folder)), name) == pytest.approx(
        expected, rel=tolerance
    )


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
        nhcs.solve(load(folder))


def test_the_advice_on_an_undershoot_works():
    domain = {"conductivity": "0.02 + min(max(u, 20), 1500)/3000", "capacity": 2e5}
    problem = load(
        "undershoot-blamed-on-conductivity", domain=domain, time={"end": 1, "initial": 20}
    )
    assert nhcs.solve(problem).values.max() == 1500


def test_a_right_hand_side_that_is_only_rounding_gives_the_linear_field():
    problem = load("zero-by-symmetry")
    assert nhcs.solve(problem).values == pytest.approx(
        problem.mesh.points @ [0.3, 0.1, 0], abs=1e-12
    )


def test_a_bar_rings_in_flight_as_it_does_at_rest():
    probes = nhcs.solve(load("ringing-in-flight")).probes
    assert probes["a"][0] - probes["b"][0] == pytest.approx(2e-5, rel=2e-3)


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_a_support_that_has_stopped_has_no_velocity(solve):
    solution = solve(load("stopped-support-velocity"))
    on_support = solution.problem.mesh.points[:, 0] < 1e-9
    assert np.abs(solution.field("velocity")[on_support]).max() < 1e-12


@pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])
def test_a_source_that_is_narrower_than_a_cell_keeps_its_total(solve):
    assert sum(solve(load("narrow-source-unseen")).reactions.values()) == pytest.approx(
        -1, rel=1e-3
    )


def test_at_order_1_such_a_source_has_a_warning_with_its_place():
    solution = nhcs.solve(load("narrow-source-unseen", order=1))
    assert any(
        "varies abruptly within the cells near (0.5" in warning for warning in solution.warnings
    )


def test_a_travelling_spot_leaves_all_its_heat():
    assert nhcs.solve(load("narrow-moving-spot")).probes["p"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("folder", "file", "flow"),
    [("mask-0-1-png", "mask.png", 3.25), ("labels-0-1-2", "labels.png", 28)],
)
def test_labels_that_are_read_as_grey_levels_have_a_warning_whose_advice_works(folder, file, flow):
    assert any("labels = true" in warning for warning in nhcs.solve(load(folder)).warnings)
    scan = {"field": "image", "files": CASES / folder / file, "labels": True}
    solution = nhcs.solve(load(folder, parameters={"scan": scan}))
    assert solution.reactions["right"] == pytest.approx(flow)
    assert not solution.warnings


@pytest.mark.parametrize(
    "file", ["12bit.tif", "float64.tif", "white_is_zero_16.tif", "with_thumbnail.tif", "mask01.npy"]
)
def test_each_form_of_one_image_gives_its_answer(file):
    solution = nhcs.solve(load("images"), {"scan": CASES / "images" / file})
    assert solution.reactions["RIGHT"] == pytest.approx(3.25)


def test_a_tiff_is_turned_upright():
    turned, upright = (
        nhcs.solve(load("images"), {"scan": CASES / "images" / file})
        for file in ("orientation6.tif", "upright.png")
    )
    assert turned.values == pytest.approx(upright.values)


def test_a_png_with_a_transparent_grey_level_is_refused():
    with pytest.raises(nhcs.InputError, match="transparent"):
        nhcs.solve(load("images"), {"scan": CASES / "images" / "transparent.png"})


def test_a_crack_of_one_pixel_has_a_warning():
    assert any(
        "thinner than a cell" in warning
        for warning in nhcs.solve(load("image-thin-crack")).warnings
    )


def test_an_exact_answer_on_two_phases_has_no_estimated_error():
    assert nhcs.solve(load("image-false-estimate")).estimated_error < 1e-6


def test_a_body_that_expands_without_stress_is_not_refined_and_has_no_hot_spot():
    problem = load("stress-free-never-accurate")
    solution = nhcs.solve(problem)
    assert len(solution.problem.mesh.cells) == len(problem.mesh.cells)
    assert not solution.hot_spots
    assert not solution.warnings


def test_a_tube_of_twenty_node_bricks_converges_to_lames_answer():
    assert nhcs.solve(load("c3d20-middles")).probes["bore"][0] == pytest.approx(1.967e-3, rel=0.012)
    assert nhcs.solve(load("c3d20-middles", refine=2)).probes["bore"][0] == pytest.approx(
        1.967e-3, rel=2e-3
    )


@pytest.mark.usefixtures("brief_training")
def test_a_model_on_node_sets_in_two_regions_learns_no_leak():
    model = nhcs.train(load("node-set-two-regions", "train.toml"), progress=False)
    assert model.solve({"k": 2}).reactions["R"] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.usefixtures("brief_training")
def test_a_model_knows_its_mid_side_nodes(tmp_path):
    nhcs.train(load("model-other-curves", "round.toml"), progress=False).save(
        tmp_path / "round.safetensors"
    )
    nhcs.load_model(tmp_path / "round.safetensors", load("model-other-curves", "round.toml"))
    with pytest.raises(nhcs.InputError, match="mid-side nodes differ"):
        nhcs.load_model(tmp_path / "round.safetensors", load("model-other-curves", "polygon.toml"))


def test_a_sweep_knows_its_mid_side_nodes(tmp_path):
    nhcs.run_sweep(
        load("model-other-curves", "round.toml"), tmp_path / "sweep", samples=1, progress=False
    )
    with pytest.raises(nhcs.InputError, match="mid-side nodes differ"):
        nhcs.run_sweep(
            load("model-other-curves", "polygon.toml"),
            tmp_path / "sweep",
            samples=1,
            progress=False,
        )


@pytest.mark.parametrize(
    ("file", "area"),
    [
        ("med/quad9.med", 1),
        ("med/no_groups.med", 1),
        ("node-without-coordinates/square.inp", 1),
        ("dat-with-include/main.dat", 0.5),
    ],
)
def test_the_mesh_is_read(file, area):
    assert nhcs.read_mesh(CASES / file).volumes.sum() == pytest.approx(area)


def test_a_med_group_keeps_its_accents():
    assert "côté" in [
        group.name for group in nhcs.read_mesh(CASES / "med-accented-name" / "part.med").groups
    ]


def test_gmsh_is_not_blamed_for_a_deck_of_beams():
    with pytest.raises(nhcs.InputError, match="Beams") as refusal:
        nhcs.read_mesh(CASES / "beams-only-advice" / "beam.inp")
    assert "Gmsh" not in str(refusal.value)

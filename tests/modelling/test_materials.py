"""Anisotropic materials and thermal strain, compared with closed forms.

A heat case is a second problem, whose solution is the temperature of an elastic one. The reference
solver is scikit-fem's independent solve of the same problem.
"""

import numpy as np
import pytest

import nhcs_fem as nhcs
from tests.discrete.thick_tube import INNER, sector
from tests.modelling.problems import (
    OBLIQUE_ROTATION,
    ROTATION_BY_30_DEGREES,
    STEEL,
    SYMMETRY_PLANES,
    WOOD,
    WOOD_SHEET,
    as_matrix,
    hot_pipe,
)
from tests.support import (
    BOTTOM,
    LEFT,
    MESHES,
    RIGHT,
    TOP,
    box,
    relative_mse,
    sphere,
    two_region_box,
)

ZERO_ON_THE_BOUNDARY = {"all": {"value": 0}}

for_both_solvers = pytest.mark.parametrize("solve", [nhcs.solve, nhcs.solve_reference])


def elastic_strain_in_wood(stress, axes):
    """Apply the orthotropic Hooke's law as handbooks write it.

    The stress and the strain are 3 by 3 matrices. The columns of `axes` are the material's axes.
    """
    e1, e2, e3 = WOOD["young"]
    nu12, nu23, nu13 = WOOD["poisson"]
    g12, g23, g13 = WOOD["shear"]
    compliance = np.array(
        [
            [1 / e1, -nu12 / e1, -nu13 / e1],
            [-nu12 / e1, 1 / e2, -nu23 / e2],
            [-nu13 / e1, -nu23 / e2, 1 / e3],
        ]
    )
    shear_moduli = np.array([[np.inf, g12, g13], [g12, np.inf, g23], [g13, g23, np.inf]])
    local_stress = axes.T @ stress @ axes
    normal_strain = np.diag(compliance @ np.diag(local_stress))
    shear_strain = local_stress / (2 * shear_moduli)
    return axes @ (normal_strain + shear_strain) @ axes.T


def uniform_stretch(dimension):
    """Prescribe a displacement on the whole boundary whose strains xx and yy are 0.01 and 0.02."""
    return {"all": {"displacement": ["0.01*x", "0.02*y", "0.01*x - 0.02*z"][:dimension]}}


@pytest.mark.parametrize("plane", ["stress", "strain", None])
def test_a_heated_orthotropic_block_obeys_hookes_law(plane, method):
    if plane is None:
        dimension = 3
        axes = OBLIQUE_ROTATION
        orientation = {"axes": 2 * axes.T[:2]}  # The axes need not be unit vectors.
    else:
        dimension = 2
        axes = ROTATION_BY_30_DEGREES
        orientation = {"angle": 30}
    expansion = [1e-3, 5e-3, 3e-3]
    block = method.solve(
        nhcs.Elasticity,
        box(dimension, 3, jitter=0.2),
        plane=plane,
        domain=WOOD | orientation | {"expansion": expansion, "temperature": 2},
        boundary=uniform_stretch(dimension),
    )
    stress = as_matrix(block.field("stress")[5])
    strain = as_matrix(block.field("strain")[5])
    thermal_strain = 2 * axes @ np.diag(expansion) @ axes.T
    assert strain == pytest.approx(elastic_strain_in_wood(stress, axes) + thermal_strain, abs=1e-9)
    assert np.diag(strain)[:2] == pytest.approx([0.01, 0.02])
    if plane == "stress":
        assert stress[2, 2] == pytest.approx(0, abs=1e-12)
    if plane == "strain":
        assert strain[2, 2] == pytest.approx(0, abs=1e-12)


def test_a_heated_orthotropic_axisymmetric_rod_obeys_hookes_law(method):
    """A uniform state needs a material that is the same in the radial and hoop directions."""
    domain = WOOD | {
        "angle": 0,
        "young": [9, 120, 9],
        "poisson": [0.02, 0.02 * 120 / 9, 0.3],
        "expansion": [1e-3, 0, 1e-3],
        "temperature": 2,
    }
    rod = method.solve(
        nhcs.Elasticity,
        box(2, 3, jitter=0.2),
        plane="axisymmetric",
        domain=domain,
        boundary=uniform_stretch(2),
    )
    radial_stress, axial_stress, hoop_stress = rod.field("stress")[5, :3]
    assert hoop_stress == pytest.approx(radial_stress)
    # These are the elastic strains. The radial one is 0.01 less a thermal strain of 0.002.
    radial_strain = 0.7 * radial_stress / 9 - 0.02 * axial_stress / 9
    axial_strain = axial_stress / 120 - 0.04 * radial_stress / 9
    assert [radial_strain, axial_strain] == pytest.approx([0.008, 0.02])


def test_an_orthotropic_sheet_shears_when_it_is_pulled_at_an_angle_to_its_grain(method):
    boundary = {
        "left": {"where": LEFT, "traction": [-1, 0]},
        "right": {"where": RIGHT, "traction": [1, 0]},
    }
    domain = WOOD_SHEET | {"angle": 30}
    sheet = method.solve(nhcs.Elasticity, box(2, 3, jitter=0.2), domain=domain, boundary=boundary)
    strain = elastic_strain_in_wood(np.diag([1.0, 0, 0]), ROTATION_BY_30_DEGREES)
    in_plane = [strain[0, 0], strain[1, 1], strain[0, 1]]
    assert sheet.field("strain")[:, [0, 1, 3]] == pytest.approx(np.tile(in_plane, (16, 1)))


def test_a_ring_with_fibres_round_it_has_lekhnitskiis_hoop_stress():
    problem = nhcs.Elasticity(
        sector(rings=25, spokes=25),
        order=2,
        domain=WOOD_SHEET | {"angle": "90 + atan2(y, x)*180/pi"},
        boundary=SYMMETRY_PLANES | {"bore": {"where": INNER, "pressure": 1}},
    )
    # Lekhnitskii's k is sqrt(E_hoop / E_radial), and 4 is the square of the ratio of the radii.
    k = (120 / 9) ** 0.5
    bore_hoop_stress = k * (4**k + 1) / (4**k - 1)
    for solve in (nhcs.solve, nhcs.solve_reference):
        assert solve(problem).field("stress")[0, 1] == pytest.approx(bore_hoop_stress, rel=0.01)


def test_a_region_may_be_isotropic_inside_an_orthotropic_domain(method):
    """The two halves of the bar are springs in series."""
    boundary = {
        "left": {"where": LEFT, "ux": 0},
        "right": {"where": RIGHT, "traction": [1, 0]},
        "pin": {"at": [0, 0], "uy": 0},
    }
    bar = method.solve(
        nhcs.Elasticity,
        two_region_box(2, 4),
        domain=WOOD_SHEET | {"poisson": 0},
        region={"hard": {"young": 50}},
        boundary=boundary,
    )
    assert bar.values[:, 0].max() == pytest.approx(0.5 / 120 + 0.5 / 50)


@pytest.mark.parametrize("form", ["matrix", "principal values"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_an_anisotropic_conductivity_gives_a_manufactured_solution(dimension, form, method):
    """The exact solution is u = x y + x^2, and the source is -div(K grad u)."""
    principal_values = [5, 1, 0.2][:dimension]
    if dimension == 2:
        axes = ROTATION_BY_30_DEGREES[:2, :2]
        orientation = {"angle": 30}
    else:
        axes = OBLIQUE_ROTATION
        orientation = {"axes": axes.T[:2].tolist()}
    conductivity = axes @ np.diag(principal_values) @ axes.T
    if form == "matrix":
        material = {"conductivity": conductivity}
    else:
        material = {"conductivity": principal_values} | orientation

    solution = method.solve(
        nhcs.Poisson,
        box(dimension, 4, jitter=0.1),
        domain=material | {"source": -2 * conductivity[0, 1] - 2 * conductivity[0, 0]},
        boundary={"all": {"value": "x*y + x^2"}},
    )
    x, y, _ = solution.problem.mesh.points.T
    gradient = np.column_stack([y + 2 * x, x, np.zeros_like(x)])[:, :dimension]
    flux = -gradient @ conductivity
    tolerance = method.by_order(linear=0.2, quadratic=1e-6)
    assert solution.values == pytest.approx(x * y + x * x, abs=tolerance / 10)
    assert relative_mse(solution.field("flux")[:, :dimension], flux) < tolerance**2


def test_an_anisotropic_square_membrane_has_the_exact_modes():
    """The mode sin(m pi x) sin(n pi y) has the frequency sqrt(4 m^2 + n^2) / 2."""
    domain = {"conductivity": [4, 1], "capacity": 1, "alpha": 0}
    problem = nhcs.Helmholtz(box(2, 10), order=2, domain=domain, boundary=ZERO_ON_THE_BOUNDARY)
    modes = nhcs.modes(problem, count=3)
    assert modes.frequencies == pytest.approx(np.sqrt([5, 8, 13]) / 2, rel=2e-3)


def test_a_nonlinear_anisotropic_conductivity_agrees_with_the_reference_solver():
    domain = {"conductivity": [["4 + u", "u/2"], ["u/2", "1 + u^2"]], "angle": "20*u", "source": 50}
    mesh = box(2, 5, jitter=0.1)
    problem = nhcs.Poisson(mesh, order=2, domain=domain, boundary=ZERO_ON_THE_BOUNDARY)
    solution = nhcs.solve(problem)
    assert solution.values == pytest.approx(nhcs.solve_reference(problem).values, abs=1e-7)
    assert solution.iterations < 8


@pytest.mark.parametrize(
    ("plane", "stress", "strain"),
    [
        ("stress", [-2, 0, 0], [0, 0.013, 0.013]),
        ("strain", [-2 / 0.7, 0, -2 / 0.7], [0, 0.013 / 0.7, 0]),
    ],
)
def test_a_heated_bar_between_walls_has_the_exact_thermal_stress(plane, stress, strain, method):
    """The thermal strain is 0.01, and E times that is 2. Plane strain divides it by 1 - nu."""
    boundary = {
        "left": {"where": LEFT, "ux": 0},
        "right": {"where": RIGHT, "ux": 0},
        "bottom": {"where": BOTTOM, "uy": 0},
    }
    thickness = 3
    domain = STEEL | {"temperature": 10, "thickness": thickness}
    mesh = box(2, 3, jitter=0.2)
    bar = method.solve(nhcs.Elasticity, mesh, plane=plane, domain=domain, boundary=boundary)
    assert bar.field("stress")[:, :3] == pytest.approx(np.tile(stress, (16, 1)), abs=1e-8)
    assert bar.field("strain")[:, :3] == pytest.approx(np.tile(strain, (16, 1)), abs=1e-10)
    assert bar.reactions["right"] == pytest.approx([thickness * stress[0], 0])


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_free_body_expands_without_thermal_stress_or_a_false_warning(dimension, method):
    # Each temperature gives a displacement that the elements represent exactly.
    temperature = method.by_order(linear="10", quadratic="10*x - 3*y")
    mesh = box(dimension, 3, jitter=0.2)
    block = method.solve(nhcs.Elasticity, mesh, domain=STEEL | {"temperature": temperature})
    assert block.finite_peak < 1e-6
    assert np.abs(block.values).max() > 1e-3
    assert block.estimated_error < 0.01
    assert len(block.warnings) == 1  # It says that the body is free.


@for_both_solvers
@pytest.mark.parametrize("options", [{}, {"accuracy": 0.001}, {"refine": 1}])
def test_a_hot_pipe_has_timoshenkos_thermal_stress(options, solve):
    # At the bore, the hoop stress is E alpha T (1 - 2 b^2 ln(b/a) / (b^2 - a^2)) over
    # 2 (1 - nu) ln(b/a). Here E alpha = 0.2, T = 70, and the radii a and b are 1 and 2.
    hoop_stress = 0.2 * 70 / (2 * 0.7 * np.log(2)) * (1 - 8 / 3 * np.log(2))
    axial_stress = 0.3 * hoop_stress - 0.2 * 70
    bore_stress = solve(hot_pipe(**options), {"hot": 70}).field("stress")[0]
    assert bore_stress[1:3] == pytest.approx([hoop_stress, axial_stress], rel=0.01)


def heated_bar(cells, temperature, time):
    """Make a clamped bar that expands only along its length. Its waves have unit speed."""
    material = STEEL | {"poisson": 0, "density": 200, "expansion": [1e-3, 0]}
    return nhcs.Elasticity(
        box(2, cells),
        order=2,
        domain=material | {"temperature": temperature},
        boundary={"left": {"where": LEFT, "displacement": [0, 0]}},
        time=time,
    )


@for_both_solvers
def test_a_suddenly_heated_bar_vibrates_with_constant_energy(solve):
    """The energy is E (alpha T)^2 / 2. After half a period, the bar has expanded by 2 alpha T."""
    bar = solve(heated_bar(cells=8, temperature=10, time={"end": 2, "step": 0.02}))
    energy = bar.history["kinetic_energy"] + bar.history["strain_energy"]
    assert energy == pytest.approx(0.01, rel=1e-5)
    assert bar.values[:, 0].max() == pytest.approx(0.02, rel=0.04)


def test_a_slowly_heated_bar_has_the_static_expansion():
    problem = heated_bar(cells=2, temperature="10*sin(pi*t/200)^2", time={"end": 100, "step": 1})
    assert nhcs.solve(problem).values[:, 0].max() == pytest.approx(0.01, rel=1e-3)


HEAT_CASE = f"""\
mesh = '{MESHES / "unit_square.msh"}'
physics = "poisson"
parameters.hot.range = [30, 40]
boundary.all.value = "hot"
"""
CLAMPED_CASE = f"""\
mesh = '{MESHES / "unit_square.msh"}'
physics = "elasticity"
boundary.all.displacement = [0, 0]
[domain]
young = 1
poisson = 0
"""


@pytest.fixture
def case_folder(tmp_path):
    """A folder for case files, which is not the one that the command runs in."""
    folder = tmp_path / "cases"
    folder.mkdir()
    return folder


def sweep_thermal_stress(run, case_folder, heat_file):
    """Sweep a clamped square whose temperature comes from `heat_file`, into the folder `out`."""
    thermal_keys = f'expansion = 1\ntemperature = {{ case = "{heat_file}", reference = 20 }}\n'
    (case_folder / "stress.toml").write_text(CLAMPED_CASE + thermal_keys)
    return run("sweep", "cases/stress.toml", "--samples", 2, "-o", "out")


def test_an_invalid_heat_case_is_refused_and_leaves_the_output_folder_usable(run, case_folder):
    (case_folder / "other.toml").write_text(HEAT_CASE.replace("unit_square", "plate_with_hole"))
    (case_folder / "solid.toml").write_text(CLAMPED_CASE)
    messages = {
        "stress.toml": "itself",
        "other.toml": "another mesh",
        "solid.toml": "no heat case",
        "none.toml": "none.toml",
    }
    for heat_file, message in messages.items():
        status, _, errors = sweep_thermal_stress(run, case_folder, heat_file)
        assert status == 2, errors
        assert message in errors

    (case_folder / "heat.toml").write_text(HEAT_CASE)
    status, _, errors = sweep_thermal_stress(run, case_folder, "heat.toml")
    assert status == 0, errors


def test_a_heat_case_is_found_beside_its_case_and_swept_with_it(run, case_folder):
    (case_folder / "heat.toml").write_text(HEAT_CASE)
    status, _, errors = sweep_thermal_stress(run, case_folder, "heat.toml")
    assert status == 0, errors
    rows = np.genfromtxt("out/results.csv", delimiter=",", names=True)
    assert rows["max_von_mises"] == pytest.approx(rows["hot"] - 20)  # E alpha is 1.

    # The heat case is part of the problem, so the sweep does not resume after it has changed.
    (case_folder / "heat.toml").write_text(HEAT_CASE.replace('"hot"', '"2*hot"'))
    _, _, errors = sweep_thermal_stress(run, case_folder, "heat.toml")
    assert "temperature" in errors


@pytest.mark.parametrize(
    ("mesh", "conductivity", "message"),
    [
        (box(2, 2), [[1, 2], [2, 1]], "positive definite"),
        (box(2, 2), [1, -1], "positive definite"),
        (box(2, 2), [[1, "2*x"], ["2*x", 1]], r"positive definite, but is not at \("),
        (box(3, 1), [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "positive definite"),
        (box(2, 2), [[1, 0.1], [0.2, 1]], "symmetric"),
        (box(2, 2), [1, 2, 3], "2 rows of 2"),
        (box(2, 2), [[1, 0], [1]], "2 lists of 2"),
        (sphere(1), [1, 2, 3], "curved surface"),
    ],
)
def test_an_invalid_anisotropic_conductivity_is_refused(mesh, conductivity, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(nhcs.Poisson(mesh, domain={"conductivity": conductivity}))


@pytest.mark.parametrize(
    ("mesh", "domain", "message"),
    [
        (box(2, 2), WOOD_SHEET | {"poisson": 3.7}, "positive definite"),
        (box(3, 1), WOOD | {"poisson": [0.3, 1.3, 0.3]}, "positive definite"),
        (box(3, 1), WOOD_SHEET, "three entries"),
        (box(2, 2), {"young": [2, 1], "poisson": 0.3}, "shear"),
        (box(2, 2), STEEL | {"shear": 1}, "young as a list"),
        (box(3, 1), WOOD | {"angle": 3}, "axes"),
        (box(3, 1), WOOD | {"axes": [[1, 0, 0], [1, 1, 0]]}, "right angle"),
        (box(2, 2), WOOD_SHEET | {"temperature": 1}, "no expansion"),
        (box(2, 2), STEEL | {"temperature": {"file": "a"}}, "unknown key"),
    ],
)
def test_an_invalid_elastic_material_is_refused(mesh, domain, message):
    with pytest.raises(nhcs.InputError, match=message):
        nhcs.solve(nhcs.Elasticity(mesh, domain=domain))


@pytest.mark.parametrize(
    ("domain", "feature"),
    [(WOOD_SHEET, "orthotropic"), (STEEL | {"temperature": 1}, "thermal strain")],
)
def test_large_deflection_refuses_orthotropy_and_thermal_strain_and_says_which(domain, feature):
    boundary = {"top": {"where": TOP, "ux": 0}}
    with pytest.raises(nhcs.InputError, match=f"{feature}.*large deflection"):
        nhcs.Elasticity(box(2, 2), law="stvk", domain=domain, boundary=boundary)

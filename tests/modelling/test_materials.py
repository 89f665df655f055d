"""Anisotropy and thermal strain, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nhcs_fem as nhcs
from tests.discrete.test_shapes import INNER, OUTER, sector
from tests.support import BOTTOM, LEFT, MESHES, RIGHT, TOP, box, halves, relative_mse, sphere

WOOD = {"young": [120, 9, 6], "poisson": [0.35, 0.45, 0.3], "shear": [7, 2, 5]}
SHEET = {"young": [120, 9], "poisson": 0.35, "shear": 7}
STEEL = {"young": 200, "poisson": 0.3, "expansion": 1e-3}
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
SPIN = Rotation.from_euler("z", 30, degrees=True).as_matrix()
ROWS, COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]


def strain_in_wood(stress, axes):
    """Hooke's law as a handbook has it. The columns of `axes` are the material's."""
    (e1, e2, e3), (n12, n23, n13), (g12, g23, g13) = WOOD.values()
    s = axes.T @ stress @ axes
    normal = np.array(
        [
            [1 / e1, -n12 / e1, -n13 / e1],
            [-n12 / e1, 1 / e2, -n23 / e2],
            [-n13 / e1, -n23 / e2, 1 / e3],
        ]
    )
    shears = np.array([[np.inf, g12, g13], [g12, np.inf, g23], [g13, g23, np.inf]])
    return axes @ (np.diag(normal @ np.diag(s)) + s / (2 * shears)) @ axes.T


def tensor(components):
    return np.asarray(components)[[[0, 3, 5], [3, 1, 4], [5, 4, 2]]]


@pytest.mark.parametrize("plane", ["stress", "strain", "axisymmetric", None])
def test_an_orthotropic_block_obeys_the_handbooks_law_with_heat_too(plane, solved):
    size, axes = (2, SPIN) if plane else (3, TURN)
    rates = [1e-3, 5e-3, 3e-3]
    domain = (
        WOOD
        | ({"angle": 30} if plane else {"axes": 2 * TURN.T[:2]})
        | {"expansion": rates, "temperature": 2}
    )
    held = {"all": {"displacement": ["0.01*x", "0.02*y", "0.01*x - 0.02*z"][:size]}}
    if plane == "axisymmetric":  # a uniform state has no shear, and the same stress all round
        domain |= {
            "angle": 0,
            "young": [9, 120, 9],
            "poisson": [0.02, 0.02 * 120 / 9, 0.3],
            "expansion": [1e-3, 0, 1e-3],
        }
        rod = solved(nhcs.Elasticity, box(2, 3, 0.2), plane=plane, domain=domain, boundary=held)
        radial, axial, hoop = rod.field("stress")[5, :3]
        assert hoop == pytest.approx(radial)
        assert [
            0.7 * radial / 9 - 0.02 * axial / 9,
            axial / 120 - 0.04 * radial / 9,
        ] == pytest.approx([0.008, 0.02])
        return
    block = solved(nhcs.Elasticity, box(size, 3, 0.2), plane=plane, domain=domain, boundary=held)
    stress, strain = (tensor(block.field(name)[5]) for name in ("stress", "strain"))
    assert strain == pytest.approx(
        strain_in_wood(stress, axes) + 2 * axes @ np.diag(rates) @ axes.T, abs=1e-9
    )
    assert np.diag(strain)[:2] == pytest.approx([0.01, 0.02])
    assert plane is None or (stress if plane == "stress" else strain)[2, 2] == pytest.approx(
        0, abs=1e-12
    )


def test_a_sheet_pulled_off_its_grain_shears(solved):
    ends = {"a": {"where": LEFT, "traction": [-1, 0]}, "b": {"where": RIGHT, "traction": [1, 0]}}
    sheet = solved(nhcs.Elasticity, box(2, 3, 0.2), domain=SHEET | {"angle": 30}, boundary=ends)
    expected = strain_in_wood(np.diag([1.0, 0, 0]), SPIN)
    assert sheet.field("strain")[:, [0, 1, 3]] == pytest.approx(
        np.tile(expected[[0, 1, 0], [0, 1, 1]], (16, 1))
    )


def test_a_wound_ring_has_lekhnitskiis_stress():
    domain = SHEET | {"angle": "90 + atan2(y, x)*180/pi"}
    ends = {
        "x": {"where": LEFT, "ux": 0},
        "y": {"where": BOTTOM, "uy": 0},
        "bore": {"where": INNER, "pressure": 1},
    }
    problem, k = (
        nhcs.Elasticity(sector(25, 25), order=2, domain=domain, boundary=ends),
        (120 / 9) ** 0.5,
    )
    for method in (nhcs.solve, nhcs.solve_reference):
        assert method(problem).field("stress")[0, 1] == pytest.approx(
            k * (4**k + 1) / (4**k - 1), rel=0.01
        )


def test_a_region_may_be_isotropic_inside_an_orthotropic_domain(solved):
    ends = {
        "a": {"where": LEFT, "ux": 0},
        "b": {"where": RIGHT, "traction": [1, 0]},
        "c": {"at": [0, 0], "uy": 0},
    }
    tables = {"domain": SHEET | {"poisson": 0}, "region": {"hard": {"young": 50}}, "boundary": ends}
    assert solved(nhcs.Elasticity, halves(2, 4), **tables).values[:, 0].max() == pytest.approx(
        0.5 / 120 + 0.5 / 50
    )


@pytest.mark.parametrize("size", [2, 3])
def test_a_conductivity_is_the_same_by_axes_or_as_a_matrix(size, solved):
    own, axes = [5, 1, 0.2][:size], (SPIN, TURN)[size - 2][:size, :size]
    matrix, within = axes @ np.diag(own) @ axes.T, [0.2, 1e-6][solved.order - 1]
    turned = {"conductivity": own} | ({"angle": 30} if size == 2 else {"axes": TURN.T[:2].tolist()})
    for domain in ({"conductivity": matrix}, turned):
        domain = domain | {"source": -2 * matrix[0, 1] - 2 * matrix[0, 0]}
        found = solved(
            nhcs.Poisson, box(size, 4, 0.1), domain=domain, boundary={"all": {"value": "x*y + x^2"}}
        )
        x, y, _ = found.problem.mesh.points.T
        assert found.values == pytest.approx(x * y + x * x, abs=within / 10)
        flux = -np.column_stack([y + 2 * x, x, 0 * x])[:, :size] @ matrix
        assert relative_mse(found.field("flux")[:, :size], flux) < within**2


def test_an_anisotropic_drum_has_its_modes_and_a_nonlinear_one_is_scikit_fems():
    domain, held = {"conductivity": [4, 1], "capacity": 1, "alpha": 0}, {"all": {"value": 0}}
    found = nhcs.modes(nhcs.Helmholtz(box(2, 10), order=2, domain=domain, boundary=held), count=3)
    assert found.frequencies == pytest.approx(np.sqrt([5, 8, 13]) / 2, rel=2e-3)
    domain = {"conductivity": [["4 + u", "u/2"], ["u/2", "1 + u^2"]], "angle": "20*u", "source": 50}
    problem = nhcs.Poisson(box(2, 5, 0.1), order=2, domain=domain, boundary=held)
    assert (ours := nhcs.solve(problem)).values == pytest.approx(
        nhcs.solve_reference(problem).values, abs=1e-7
    )
    assert ours.iterations < 8


@pytest.mark.parametrize(
    ("plane", "stress", "strain"),
    [
        ("stress", [-2, 0, 0], [0, 0.013, 0.013]),
        ("strain", [-2 / 0.7, 0, -2 / 0.7], [0, 0.013 / 0.7, 0]),
    ],
)
def test_a_bar_between_walls_pushes_on_them(plane, stress, strain, solved):
    ends = {
        "a": {"where": LEFT, "ux": 0},
        "b": {"where": RIGHT, "ux": 0},
        "c": {"where": BOTTOM, "uy": 0},
    }
    domain = STEEL | {"temperature": 10, "thickness": 3}
    bar = solved(nhcs.Elasticity, box(2, 3, 0.2), plane=plane, domain=domain, boundary=ends)
    assert bar.field("stress")[:, :3] == pytest.approx(np.tile(stress, (16, 1)), abs=1e-8)
    assert bar.field("strain")[:, :3] == pytest.approx(np.tile(strain, (16, 1)), abs=1e-10)
    assert bar.reactions["b"] == pytest.approx([3 * stress[0], 0])


@pytest.mark.parametrize("size", [2, 3])
def test_a_free_body_grows_without_stress_or_a_false_alarm(size, solved):
    rise = "10" if solved.order == 1 else "10*x - 3*y"
    block = solved(nhcs.Elasticity, box(size, 3, 0.2), domain=STEEL | {"temperature": rise})
    assert block.finite_peak < 1e-6
    assert np.abs(block.values).max() > 1e-3
    assert block.estimated_error < 0.01
    assert len(block.warnings) == 1


def pipe(order=2, **options):
    """Hot inside, with the temperature from a case of its own."""
    ends = {"bore": {"where": INNER, "value": "20 + hot"}, "skin": {"where": OUTER, "value": 20}}
    mesh = options.pop("mesh", None) or sector(9, 13)
    heat = nhcs.Poisson(mesh, parameters={"hot": {"range": [50, 150]}}, boundary=ends, order=2)
    domain = STEEL | {"temperature": {"case": heat, "reference": 20}}
    cuts = {"x": {"where": LEFT, "ux": 0}, "y": {"where": BOTTOM, "uy": 0}}
    return nhcs.Elasticity(mesh, domain=domain, boundary=cuts, order=order, **options)


@pytest.mark.parametrize("options", [{}, {"accuracy": 0.001}, {"refine": 1}])
def test_a_hot_pipe_has_timoshenkos_stress(options):
    hoop = 0.2 * 70 / (2 * 0.7 * np.log(2)) * (1 - 8 / 3 * np.log(2))
    for method in (nhcs.solve, nhcs.solve_reference):
        stress = method(pipe(plane="strain", **options), {"hot": 70}).field("stress")[0]
        assert stress[1:3] == pytest.approx([hoop, 0.3 * hoop - 14], rel=0.01)


def test_a_sudden_heat_sets_a_bar_swinging_with_its_energy_kept():
    ends = {"a": {"where": LEFT, "displacement": [0, 0]}}
    domain = STEEL | {"poisson": 0, "density": 200, "expansion": [1e-3, 0], "temperature": 10}
    tables = {"domain": domain, "boundary": ends, "order": 2, "time": {"end": 2, "step": 0.02}}
    for method in (nhcs.solve, nhcs.solve_reference):
        bar = method(nhcs.Elasticity(box(2, 8), **tables))
        assert bar.history["kinetic_energy"] + bar.history["strain_energy"] == pytest.approx(
            0.01, rel=1e-5
        )
        assert bar.values[:, 0].max() == pytest.approx(0.02, rel=0.04)
    slow = tables | {
        "domain": domain | {"temperature": "10*sin(pi*t/200)^2"},
        "time": {"end": 100, "step": 1},
    }
    assert nhcs.solve(nhcs.Elasticity(box(2, 2), **slow)).values[:, 0].max() == pytest.approx(
        0.01, rel=1e-3
    )


def test_a_heat_case_is_found_beside_its_case_and_swept_with_it(run, tmp_path):
    (folder := tmp_path / "cases").mkdir()
    mesh = f"mesh = '{MESHES / 'unit_square.msh'}'\n"
    heat = (
        f'{mesh}physics = "poisson"\nparameters.hot.range = [30, 40]\nboundary.all.value = "hot"\n'
    )
    start = f'{mesh}physics = "elasticity"\nboundary.all.displacement = [0, 0]\n[domain]\nyoung = 1\npoisson = 0\n'

    def stress(name):
        (folder / "a.toml").write_text(
            f'{start}expansion = 1\ntemperature = {{ case = "{name}", reference = 20 }}\n'
        )
        return run("sweep", "cases/a.toml", "--samples", 2, "-o", "out")

    (folder / "other.toml").write_text(heat.replace("unit_square", "plate_with_hole"))
    (folder / "solid.toml").write_text(start)
    for name, cause in {
        "a": "itself",
        "other": "another mesh",
        "solid": "no heat case",
        "none": "none.toml",
    }.items():
        status, _, message = stress(f"{name}.toml")
        assert (status, cause in message) == (2, True), message
    (folder / "heat.toml").write_text(heat)
    assert stress("heat.toml")[0] == 0
    rows = np.genfromtxt("out/results.csv", delimiter=",", names=True)
    assert rows["max_von_mises"] == pytest.approx(rows["hot"] - 20)
    (folder / "heat.toml").write_text(heat.replace('"hot"', '"2*hot"'))
    assert "temperature" in stress("heat.toml")[2]


@pytest.mark.parametrize(
    ("kind", "mesh", "tables", "cause"),
    [
        (nhcs.Poisson, box(2, 2), {"conductivity": [[1, 2], [2, 1]]}, "positive definite"),
        (nhcs.Poisson, box(2, 2), {"conductivity": [1, -1]}, "positive definite"),
        (
            nhcs.Poisson,
            box(2, 2),
            {"conductivity": [[1, "2*x"], ["2*x", 1]]},
            r"positive definite, but is not at \(",
        ),
        (
            nhcs.Poisson,
            box(3, 1),
            {"conductivity": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]},
            "positive definite",
        ),
        (nhcs.Poisson, box(2, 2), {"conductivity": [[1, 0.1], [0.2, 1]]}, "symmetric"),
        (nhcs.Poisson, box(2, 2), {"conductivity": [1, 2, 3]}, "2 rows of 2"),
        (nhcs.Poisson, box(2, 2), {"conductivity": [[1, 0], [1]]}, "2 lists of 2"),
        (nhcs.Poisson, sphere(1), {"conductivity": [1, 2, 3]}, "curved surface"),
        (nhcs.Elasticity, box(2, 2), SHEET | {"poisson": 3.7}, "positive definite"),
        (nhcs.Elasticity, box(3, 1), WOOD | {"poisson": [0.3, 1.3, 0.3]}, "positive definite"),
        (nhcs.Elasticity, box(3, 1), SHEET, "three entries"),
        (nhcs.Elasticity, box(2, 2), {"young": [2, 1], "poisson": 0.3}, "shear"),
        (nhcs.Elasticity, box(2, 2), STEEL | {"shear": 1}, "young as a list"),
        (nhcs.Elasticity, box(3, 1), WOOD | {"angle": 3}, "axes"),
        (nhcs.Elasticity, box(3, 1), WOOD | {"axes": [[1, 0, 0], [1, 1, 0]]}, "right angle"),
        (nhcs.Elasticity, box(2, 2), SHEET | {"temperature": 1}, "no expansion"),
        (nhcs.Elasticity, box(2, 2), STEEL | {"temperature": {"file": "a"}}, "unknown key"),
    ],
)
def test_a_bad_material_is_refused(kind, mesh, tables, cause):
    with pytest.raises(nhcs.InputError, match=cause):
        nhcs.solve(kind(mesh, domain=tables))


@pytest.mark.parametrize(
    ("domain", "name"), [(SHEET, "orthotropic"), (STEEL | {"temperature": 1}, "thermal strain")]
)
def test_large_deflection_refuses_them_by_name(domain, name):
    with pytest.raises(nhcs.InputError, match=f"{name}.*large deflection"):
        nhcs.Elasticity(
            box(2, 2), law="stvk", domain=domain, boundary={"a": {"where": TOP, "ux": 0}}
        )

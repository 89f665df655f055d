"""Our solver and the reference against CalculiX, on identical ten-node tetrahedra.

All three read the same input deck. CalculiX applies its own supports and loads, and its printed
results are the expected values.
"""

import re
import shutil
import subprocess

import numpy as np
import pytest
import skfem

import nhcs_fem as nhcs

pytestmark = pytest.mark.skipif(
    shutil.which("ccx") is None, reason="CalculiX's ccx is not installed"
)

MATERIALS = {
    "STEEL": {"young": 200.0, "poisson": 0.3, "density": 8.0, "expansion": 1e-3},
    "BRASS": {"young": 90.0, "poisson": 0.35, "density": 9.0, "expansion": 2e-3},
    "RESIN": {"young": 10.0, "poisson": 0.4, "density": 1.0, "expansion": 5e-3},
}
CONDUCTIVITIES = {"STEEL": 5.0, "BRASS": 12.0, "RESIN": 0.5}

# The corners of the faces S1 to S4 of a C3D10 element, and those of its mid-side nodes' edges.
FACES = ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0))
EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
# The axis that each of the beam's loaded surfaces is normal to, and its coordinate on that axis.
SURFACES = {"TOP": (2, 0.75), "TIP": (0, 4)}

CLAMP_ROOT = ("*BOUNDARY", "ROOT,1,3")
PRINT_DISPLACEMENTS = ("*NODE PRINT,NSET=NALL", "U")


class Beam:
    """A beam of three materials, all of which meet its root. Its inner vertices are jittered."""

    def __init__(self, folder):
        self.folder = folder
        self.deck_path = folder / "beam.inp"
        mesh = skfem.MeshTet.init_tensor(
            np.linspace(0, 4, 9), np.linspace(0, 1, 4), np.linspace(0, 0.75, 4)
        )
        cells = mesh.t.T.copy()
        centres = mesh.p.T[cells].mean(axis=1)
        self.material_of_cell = np.select(
            [centres[:, 2] < 0.25, centres[:, 1] < 1 / 3], ["STEEL", "BRASS"], default="RESIN"
        )

        vertices = mesh.p.T.copy()
        inner_vertices = mesh.interior_nodes()
        jitter = np.random.default_rng(0).uniform(-0.04, 0.04, (len(inner_vertices), 3))
        vertices[inner_vertices] += jitter
        is_inverted = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]) < 0
        cells[is_inverted] = cells[is_inverted][:, [1, 0, 2, 3]]

        # The mid-side nodes follow the vertices.
        cell_edges = np.sort(cells[:, EDGES], axis=2).reshape(-1, 2)
        edges, edge_numbers = np.unique(cell_edges, axis=0, return_inverse=True)
        self.vertex_count = len(vertices)
        self.points = np.vstack([vertices, vertices[edges].mean(axis=1)])
        self.cells = np.hstack([cells, len(vertices) + edge_numbers.reshape(-1, 6)])

    def find_faces(self, surface):
        """List the element number and the face number of each face on a surface, from 1."""
        axis, coordinate = SURFACES[surface]
        corner_coordinates = self.points[self.cells[:, FACES], axis]
        is_on_surface = (np.abs(corner_coordinates - coordinate) < 1e-9).all(axis=2)
        return np.argwhere(is_on_surface) + 1

    def describe_model(self):
        """Return the lines of the deck that come before its step."""
        lines = ["*NODE,NSET=NALL"]
        for number, (x, y, z) in enumerate(self.points, start=1):
            lines.append(f"{number},{x:.12f},{y:.12f},{z:.12f}")
        for name in MATERIALS:
            lines += self.describe_region(name)
        lines.append("*NSET,NSET=ROOT")
        lines += [f"{node + 1}," for node in np.flatnonzero(self.points[:, 0] == 0)]
        for surface in SURFACES:
            lines.append(f"*SURFACE,NAME={surface}")
            lines += [f"{element},S{face}" for element, face in self.find_faces(surface)]
        return [*lines, "*INITIAL CONDITIONS,TYPE=TEMPERATURE", "NALL,0."]

    def describe_region(self, name):
        """Return the lines for the elements of one material, and for its constants."""
        lines = [f"*ELEMENT,TYPE=C3D10,ELSET={name}"]
        for cell in np.flatnonzero(self.material_of_cell == name):
            numbers = [cell + 1, *(self.cells[cell] + 1)]
            lines.append(",".join(map(str, numbers)))
        material = MATERIALS[name]
        lines += [f"*MATERIAL,NAME={name}"]
        lines += ["*ELASTIC", f"{material['young']},{material['poisson']}"]
        lines += ["*DENSITY", f"{material['density']}"]
        lines += ["*EXPANSION,ZERO=0.", f"{material['expansion']}"]
        lines += ["*CONDUCTIVITY", f"{CONDUCTIVITIES[name]}"]
        lines += [f"*SOLID SECTION,ELSET={name},MATERIAL={name}"]
        return lines

    def run_calculix(self, *step_lines):
        """Write the deck with one step, run CalculiX on it, and return what that printed."""
        self.deck_path.write_text("\n".join([*self.describe_model(), *step_lines, "*END STEP", ""]))
        subprocess.run(
            ["ccx", "beam"], cwd=self.folder, check=True, capture_output=True, timeout=120
        )
        return (self.folder / "beam.dat").read_text()

    def read_vertex_values(self, printed):
        """Read the last table of values at the nodes, and return its rows for the vertices."""
        table_lines = printed.strip().splitlines()[-len(self.points) :]
        rows = [line.split()[1:] for line in table_lines]
        return np.array(rows, dtype=float)[: self.vertex_count].squeeze()

    def make_elasticity(self, region_loads=None, boundary_loads=None, **options):
        """Make our problem for the clamped beam, from the deck that was last written."""
        region_loads = region_loads or {}
        regions = {
            name: material | region_loads.get(name, {}) for name, material in MATERIALS.items()
        }
        boundary = {"ROOT": {"displacement": [0, 0, 0]}} | (boundary_loads or {})
        return nhcs.Elasticity(
            self.deck_path, order=2, region=regions, boundary=boundary, **options
        )


@pytest.fixture
def beam(tmp_path):
    return Beam(tmp_path)


@pytest.fixture(params=[nhcs.solve, nhcs.solve_reference], ids=["ours", "reference"])
def solve(request):
    return request.param


def assert_agree(values, expected, tolerance):
    """Require the largest difference to be within a fraction of the largest expected value."""
    assert np.abs(values - expected).max() < tolerance * np.abs(expected).max()


def test_pressure_and_weight_agree_with_calculix(beam, solve):
    pressure = ["*DSLOAD", "TOP,P,0.01"]
    gravity = ["*DLOAD", *(f"{name},GRAV,1e-3,0.,-1.,0." for name in MATERIALS)]
    printed = beam.run_calculix(
        "*STEP", "*STATIC", *CLAMP_ROOT, *pressure, *gravity, *PRINT_DISPLACEMENTS
    )
    weights = {
        name: {"body_force": [0, -1e-3 * material["density"], 0]}
        for name, material in MATERIALS.items()
    }
    problem = beam.make_elasticity(region_loads=weights, boundary_loads={"TOP": {"pressure": 0.01}})
    assert_agree(solve(problem).values, beam.read_vertex_values(printed), tolerance=2e-6)


def test_thermal_stress_agrees_with_calculix(beam, solve):
    temperatures = beam.points @ [2, 5, -3] + 10
    temperature_lines = [f"{node},{value:.10f}" for node, value in enumerate(temperatures, start=1)]
    printed = beam.run_calculix(
        "*STEP", "*STATIC", *CLAMP_ROOT, "*TEMPERATURE", *temperature_lines, *PRINT_DISPLACEMENTS
    )
    heating = {name: {"temperature": "10 + 2*x + 5*y - 3*z"} for name in MATERIALS}
    problem = beam.make_elasticity(region_loads=heating)
    assert_agree(solve(problem).values, beam.read_vertex_values(printed), tolerance=2e-6)


def test_natural_frequencies_agree_with_calculix(beam):
    printed = beam.run_calculix("*STEP", "*FREQUENCY", "5", *CLAMP_ROOT)
    # The fourth of the five columns in the first table has the cycles per unit of time.
    fourth_column = re.findall(r"^ +\d +\S+ +\S+ +(\S+) +\S+$", printed, re.MULTILINE)
    expected = np.array(fourth_column[:5], dtype=float)
    modes = nhcs.modes(beam.make_elasticity(), count=5)
    # CalculiX integrates the mass with four points, which is not exact.
    assert modes.frequencies == pytest.approx(expected, rel=1e-3)


def test_conduction_with_a_source_a_flux_and_convection_agrees_with_calculix(beam, solve):
    dirichlet = ["*BOUNDARY", "ROOT,11,11,10."]
    fluxes = ["*DFLUX", "BRASS,BF,2."]
    fluxes += [f"{element},S{face},3." for element, face in beam.find_faces("TIP")]
    convection = ["*FILM"]
    convection += [f"{element},F{face},20.,0.1" for element, face in beam.find_faces("TOP")]
    output = ["*NODE PRINT,NSET=NALL", "NT"]
    printed = beam.run_calculix(
        "*STEP", "*HEAT TRANSFER,STEADY STATE", *dirichlet, *fluxes, *convection, *output
    )

    regions = {name: {"conductivity": value, "source": 0} for name, value in CONDUCTIVITIES.items()}
    regions["BRASS"]["source"] = 2
    boundary = {"ROOT": {"value": 10}, "TIP": {"flux": 3}, "TOP": {"transfer": 0.1, "ambient": 20}}
    problem = nhcs.Poisson(beam.deck_path, order=2, region=regions, boundary=boundary)
    # CalculiX integrates convection with three points, which is not exact.
    assert_agree(solve(problem).values, beam.read_vertex_values(printed), tolerance=1e-4)


def test_large_deflection_under_a_follower_pressure_agrees_with_calculix(beam, solve):
    tight_tolerances = ["*CONTROLS,PARAMETERS=FIELD", "1e-8,1e-8"]
    increments = ["*STATIC", "0.25,1."]
    pressure = ["*DSLOAD", "TOP,P,0.08"]
    printed = beam.run_calculix(
        "*STEP,NLGEOM", *tight_tolerances, *increments, *CLAMP_ROOT, *pressure, *PRINT_DISPLACEMENTS
    )
    expected = beam.read_vertex_values(printed)
    assert np.abs(expected).max() > 1  # That is a quarter of the beam's length.
    problem = beam.make_elasticity(boundary_loads={"TOP": {"pressure": 0.08}}, law="stvk")
    assert_agree(solve(problem).values, expected, tolerance=1e-4)

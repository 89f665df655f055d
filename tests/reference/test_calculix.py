"""CalculiX on identical ten-node tetrahedra. It reads the same deck, and applies its own supports and loads."""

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
FACES = ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0))  # S1 to S4
EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))


class Beam:
    """A beam of three materials, all of which meet its fixed end. Its inner vertices are jittered."""

    def __init__(self, folder):
        self.folder = folder
        mesh = skfem.MeshTet.init_tensor(
            np.linspace(0, 4, 9), np.linspace(0, 1, 4), np.linspace(0, 0.75, 4)
        )
        cells = mesh.t.T.copy()
        centres = mesh.p.T[cells].mean(axis=1)
        self.material_of = np.where(
            centres[:, 2] < 0.25, "STEEL", np.where(centres[:, 1] < 1 / 3, "BRASS", "RESIN")
        )
        vertices = mesh.p.T.copy()
        vertices[mesh.interior_nodes()] += np.random.default_rng(0).uniform(
            -0.04, 0.04, (len(mesh.interior_nodes()), 3)
        )
        is_inverted = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]) < 0
        cells[is_inverted] = cells[is_inverted][:, [1, 0, 2, 3]]
        edges, edge_of = np.unique(
            np.sort(cells[:, EDGES], axis=2).reshape(-1, 2), axis=0, return_inverse=True
        )
        self.vertex_count = len(vertices)
        self.points = np.vstack([vertices, vertices[edges].mean(axis=1)])
        self.cells = np.hstack([cells, len(vertices) + edge_of.reshape(-1, 6)])

    def faces(self, axis, level):
        """List each element's number and face on a plane."""
        on_plane = (np.abs(self.points[self.cells[:, FACES], axis] - level) < 1e-9).all(axis=2)
        return np.argwhere(on_plane) + 1

    def deck(self):
        lines = ["*NODE,NSET=NALL"]
        lines += [
            f"{number},{x:.12f},{y:.12f},{z:.12f}"
            for number, (x, y, z) in enumerate(self.points, 1)
        ]
        for name, material in MATERIALS.items():
            lines.append(f"*ELEMENT,TYPE=C3D10,ELSET={name}")
            lines += [
                ",".join(map(str, [row + 1, *self.cells[row] + 1]))
                for row in np.flatnonzero(self.material_of == name)
            ]
            lines += [
                f"*MATERIAL,NAME={name}",
                "*ELASTIC",
                f"{material['young']},{material['poisson']}",
            ]
            lines += [
                "*DENSITY",
                f"{material['density']}",
                "*EXPANSION,ZERO=0.",
                f"{material['expansion']}",
            ]
            lines += [
                "*CONDUCTIVITY",
                f"{CONDUCTIVITIES[name]}",
                f"*SOLID SECTION,ELSET={name},MATERIAL={name}",
            ]
        lines += [
            "*NSET,NSET=ROOT",
            *(f"{node + 1}," for node in np.flatnonzero(self.points[:, 0] == 0)),
        ]
        for name, plane in {"TOP": (2, 0.75), "TIP": (0, 4)}.items():
            lines += [
                f"*SURFACE,NAME={name}",
                *(f"{element},S{face}" for element, face in self.faces(*plane)),
            ]
        return [*lines, "*INITIAL CONDITIONS,TYPE=TEMPERATURE", "NALL,0."]

    def run(self, *step):
        """Write the deck with one step, run CalculiX on it, and return what that printed."""
        (self.folder / "beam.inp").write_text("\n".join([*self.deck(), *step, "*END STEP", ""]))
        subprocess.run(
            ["ccx", "beam"], cwd=self.folder, check=True, capture_output=True, timeout=120
        )
        return (self.folder / "beam.dat").read_text()

    def at_vertices(self, printed):
        """Read the last table of values at the nodes."""
        rows = [line.split()[1:] for line in printed.strip().splitlines()[-len(self.points) :]]
        return np.array(rows, dtype=float)[: self.vertex_count].squeeze()

    def solid(self, domain=None, boundary=None, **options):
        boundary = {"ROOT": {"displacement": [0, 0, 0]}} | (boundary or {})
        region = {
            name: material | (domain or {}).get(name, {}) for name, material in MATERIALS.items()
        }
        return nhcs.Elasticity(
            self.folder / "beam.inp", order=2, region=region, boundary=boundary, **options
        )


@pytest.fixture
def beam(tmp_path):
    return Beam(tmp_path)


@pytest.fixture(params=[nhcs.solve, nhcs.solve_reference], ids=["ours", "reference"])
def solve(request):
    return request.param


FIXED = ("*BOUNDARY", "ROOT,1,3")
PRINT_DISPLACEMENTS = ("*NODE PRINT,NSET=NALL", "U")


def assert_agree(ours, theirs, tolerance):
    assert np.abs(ours - theirs).max() < tolerance * np.abs(theirs).max()


def test_pressure_and_weight_agree_with_calculix(beam, solve):
    weights = [f"{name},GRAV,1e-3,0.,-1.,0." for name in MATERIALS]
    printed = beam.run(
        "*STEP",
        "*STATIC",
        *FIXED,
        "*DSLOAD",
        "TOP,P,0.01",
        "*DLOAD",
        *weights,
        *PRINT_DISPLACEMENTS,
    )
    domain = {
        name: {"body_force": [0, -1e-3 * material["density"], 0]}
        for name, material in MATERIALS.items()
    }
    solution = solve(beam.solid(domain, {"TOP": {"pressure": 0.01}}))
    assert_agree(solution.values, beam.at_vertices(printed), 2e-6)


def test_thermal_stress_agrees_with_calculix(beam, solve):
    temperatures = [
        f"{number},{value:.10f}" for number, value in enumerate(beam.points @ [2, 5, -3] + 10, 1)
    ]
    printed = beam.run(
        "*STEP", "*STATIC", *FIXED, "*TEMPERATURE", *temperatures, *PRINT_DISPLACEMENTS
    )
    domain = {name: {"temperature": "10 + 2*x + 5*y - 3*z"} for name in MATERIALS}
    assert_agree(solve(beam.solid(domain)).values, beam.at_vertices(printed), 2e-6)


def test_natural_frequencies_agree_with_calculix(beam):
    printed = beam.run("*STEP", "*FREQUENCY", "5", *FIXED)
    frequencies = re.findall(r"^ +\d +\S+ +\S+ +(\S+) +\S+$", printed, re.MULTILINE)[:5]
    # CalculiX integrates the mass with four points, which is not exact.
    assert nhcs.modes(beam.solid(), count=5).frequencies == pytest.approx(
        np.array(frequencies, dtype=float), rel=1e-3
    )


def test_conduction_with_a_source_a_flux_and_convection_agrees_with_calculix(beam, solve):
    fluxes = [f"{element},S{face},3." for element, face in beam.faces(0, 4)]
    films = [f"{element},F{face},20.,0.1" for element, face in beam.faces(2, 0.75)]
    loads = ["*BOUNDARY", "ROOT,11,11,10.", "*DFLUX", "BRASS,BF,2.", *fluxes, "*FILM", *films]
    printed = beam.run(
        "*STEP", "*HEAT TRANSFER,STEADY STATE", *loads, "*NODE PRINT,NSET=NALL", "NT"
    )
    region = {
        name: {"conductivity": value, "source": 2 * (name == "BRASS")}
        for name, value in CONDUCTIVITIES.items()
    }
    boundary = {"ROOT": {"value": 10}, "TIP": {"flux": 3}, "TOP": {"transfer": 0.1, "ambient": 20}}
    solution = solve(
        nhcs.Poisson(beam.folder / "beam.inp", order=2, region=region, boundary=boundary)
    )
    # CalculiX integrates convection with three points, which is not exact.
    assert_agree(solution.values, beam.at_vertices(printed), 1e-4)


def test_large_deflection_under_a_following_pressure_agrees_with_calculix(beam, solve):
    controls = ["*CONTROLS,PARAMETERS=FIELD", "1e-8,1e-8"]
    step = [
        "*STEP,NLGEOM",
        *controls,
        "*STATIC",
        "0.25,1.",
        *FIXED,
        "*DSLOAD",
        "TOP,P,0.08",
        *PRINT_DISPLACEMENTS,
    ]
    theirs = beam.at_vertices(beam.run(*step))
    assert np.abs(theirs).max() > 1  # a quarter of the length
    assert_agree(
        solve(beam.solid(boundary={"TOP": {"pressure": 0.08}}, law="stvk")).values, theirs, 1e-4
    )

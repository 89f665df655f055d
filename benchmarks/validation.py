"""Does nhcs-fem reproduce published benchmark solutions, such as those of NAFEMS?

Run it with `python -m benchmarks.validation`. Each of the `CASES` is meshed with Gmsh, written as a
case file, and solved without training, both by nhcs-fem and by the scikit-fem reference. The table
`validation` sets the two beside the published value. docs/validation.md describes the cases, and
the tests check each against its tolerances.

A *case file* describes one problem in TOML: its mesh, materials, supports and loads.
"""

import tempfile
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipe, ellipeinc, ellipk, ellipkinc

import nhcs_fem as nhcs
from benchmarks.harness import start_benchmark
from nhcs_fem.analysis.reference.solve import reference_modes
from nhcs_fem.mesh import shapes
from nhcs_fem.mesh.shapes import Point, PygmshGeometry
from nhcs_fem.utils.arrays import FloatArray

YY = 1  # the column of σyy in a stress field


@dataclass(frozen=True)
class PublishedCase:
    """A problem with a published answer.

    Attributes
    ----------
    write_mesh
        Writes the mesh to a path.
    toml
        The text of the case file, without the line that names the mesh.
    quantity
        What the table calls the answer.
    read_quantity
        Reads the answer from a `Solution`, or from the `Modes` of a case with frequencies.
    published
        The answer: a number, or a list of the lowest natural frequencies.
    tolerance, reference_tolerance
        The relative errors that the tests allow nhcs-fem and the reference. The default suits a
        value that was published with three or four digits.
    """

    write_mesh: Callable[[Path], object]
    toml: str
    quantity: str
    read_quantity: Callable[[Any], float | FloatArray]
    published: float | list[float]
    tolerance: float
    reference_tolerance: float = 6e-4


class CaseResult(TypedDict):
    """A case's answer as published, by nhcs-fem and by the reference, and the size of its mesh."""

    published: float
    ours: float
    reference: float
    vertices: int


# The geometries. These functions run in Gmsh's own process, where an entity is (dimension, tag).


def _draw_elliptic_membrane(geometry: PygmshGeometry, size: float | None = None) -> None:
    """Draw the quarter of an elliptic ring of NAFEMS LE1, with its corners A to D.

    Its cells have one `size`, or else are graded towards D, where the stress is wanted.
    """
    d = geometry.add_point((2, 0), size or 0.002)
    c = geometry.add_point((3.25, 0), size or 0.06)
    b = geometry.add_point((0, 2.75), size or 0.08)
    a = geometry.add_point((0, 1), size or 0.05)
    centre = geometry.add_point((0, 0), size or 1)
    sides = {
        "bottom": geometry.add_line(d, c),
        "outer": geometry.add_ellipse_arc(c, centre, c, b),
        "left": geometry.add_line(b, a),
        "inner": geometry.add_ellipse_arc(a, centre, d, d),
    }
    surface = geometry.add_plane_surface(geometry.add_curve_loop(list(sides.values())))
    geometry.add_physical(surface, "plate")
    for name, side in sides.items():
        geometry.add_physical(side, name)


def _draw_thick_plate(_geometry: PygmshGeometry) -> None:
    """Draw the thick elliptic plate of NAFEMS LE10.

    It has two layers, so that the mesh follows the line of support half way up its outer face.
    """
    import gmsh

    occ = gmsh.model.occ
    around_mid_plane = (-1, -1, -0.1, 5, 5, 0.1)  # the two corners of a box
    outer_ellipse = (2, occ.addDisk(0, 0, 0, 3.25, 2.75))
    inner_ellipse = (2, occ.addDisk(0, 0, 0, 2, 1))
    ring, _ = occ.cut([outer_ellipse], [inner_ellipse])
    quarter, _ = occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4, 4))])
    occ.extrude(quarter, 0, 0, 0.3)
    upper_layer = occ.getEntities(3)
    mid_plane = occ.copy(occ.getEntitiesInBoundingBox(*around_mid_plane, 2))
    _far_face, lower_layer, *_side_faces = occ.extrude(mid_plane, 0, 0, -0.3)
    occ.fragment(upper_layer, [lower_layer])
    occ.synchronize()

    # The outer arc is the longest curve in the mid-plane. A curve's "mass" is its length.
    curves = occ.getEntitiesInBoundingBox(*around_mid_plane, 1)
    _, outer_arc = max(curves, key=lambda curve: occ.getMass(*curve))
    gmsh.model.addPhysicalGroup(1, [outer_arc], name="support")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in occ.getEntities(3)], name="plate")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)


def _draw_outline(
    geometry: PygmshGeometry, points: Sequence[Point], arcs: Collection[int], size: float
) -> None:
    """Draw a surface whose side i runs from point i to the next.

    The sides whose numbers are in `arcs` are arcs about the origin, and the others are straight.
    """
    corners = [geometry.add_point(point, size) for point in points]
    origin = geometry.add_point((0, 0), size)
    sides = []
    for side, corner in enumerate(corners):
        next_corner = corners[(side + 1) % len(corners)]
        if side in arcs:
            sides.append(geometry.add_circle_arc(corner, origin, next_corner))
        else:
            sides.append(geometry.add_line(corner, next_corner))
    geometry.add_physical(geometry.add_plane_surface(geometry.add_curve_loop(sides)), "section")


def _draw_square_with_disc(
    _geometry: PygmshGeometry, side: float, centre: float, radius: float, size: float
) -> None:
    """Draw a square, in which the group `disc` is what lies within a circle on its diagonal."""
    import gmsh

    occ = gmsh.model.occ
    square = (2, occ.addRectangle(0, 0, 0, side, side))
    whole_disc = (2, occ.addDisk(centre, centre, 0, radius, radius))
    clipped_disc, _ = occ.intersect([whole_disc], [square], removeTool=False)
    # The second result lists the pieces into which each of the two inputs was cut.
    _, (_, pieces_of_disc) = occ.fragment([square], clipped_disc)
    _, disc_tag = pieces_of_disc[0]
    occ.synchronize()
    other_tags = [tag for _, tag in occ.getEntities(2) if tag != disc_tag]
    gmsh.model.addPhysicalGroup(2, [disc_tag], name="disc")
    gmsh.model.addPhysicalGroup(2, other_tags, name="rest")
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def _mesh_bar(path: Path, length: float = 0.1, width: float = 0.005) -> Path:
    """Mesh a rectangle with cells as large as its width."""
    corners = {"lower": (0, 0), "right": (length, 0), "upper": (length, width), "left": (0, width)}
    return shapes.generate_polygon(path, corners, size=width)


# The quantities


def _stress_yy_at(point: Point, solution: nhcs.Solution) -> float:
    """Return σyy at the vertex that is nearest to a point."""
    vertex = np.linalg.norm(solution.problem.mesh.points - point, axis=1).argmin()
    return float(solution.field("stress")[vertex, YY])


def _stress_yy_on_cold_side(solution: nhcs.Solution) -> float:
    """Return σyy at (1, 0), just outside the heated disc.

    The stress jumps there, so the output has that point twice. The cold side is in tension.
    """
    grid = solution.to_meshio()
    is_at_point = np.linalg.norm(grid.points - [1, 0, 0], axis=1) < 1e-9
    return float(grid.point_data["stress"][is_at_point, YY].max())


# The closed-form answers


def _elastica_deflection(load: float) -> float:
    """Return the tip deflection of a cantilever of length 1, under a tip `load` of P L² / EI.

    This is Bisshopp and Drucker's solution. With the elliptic integrals F and E of the parameter m,
    taken from θ = arcsin(1 / √(2m)) to π / 2, m solves F = √load, and the deflection is
    1 − 2 E / √load.
    """

    def lower_limit(m: float) -> float:
        return float(np.arcsin(1 / np.sqrt(2 * m)))

    m = brentq(lambda m: ellipk(m) - ellipkinc(lower_limit(m), m) - load**0.5, 0.501, 1 - 1e-9)
    second_integral = ellipe(m) - ellipeinc(lower_limit(m), m)
    return float(1 - 2 * second_integral / load**0.5)


def _neo_hookean_stress(stretch: float, shear: float, lame: float) -> float:
    """Return the Cauchy stress in a neo-Hookean bar that is stretched with its sides free."""

    def lateral_kirchhoff_stress(area_ratio: float) -> float:
        # The ratio of the cross-sections is the square of the lateral stretch.
        return float(shear * (area_ratio - 1) + lame * np.log(stretch * area_ratio))

    area_ratio = brentq(lateral_kirchhoff_stress, 0.01, 1)
    return float(shear * (stretch**2 - area_ratio) / (stretch * area_ratio))


# The cases

_SIN_45 = 0.5**0.5
_LE11_OUTLINE = [
    (1, 0),
    (1.4, 0),
    (0.7 * 3**0.5, 0.7),
    (1, 1.39),
    (1, 1.79),
    (_SIN_45, 1.79),
    (_SIN_45, _SIN_45),
]
# Each side is named at the corner from which it starts.
_SLEEVE_CORNERS = {
    "bottom": (0.02, 0),
    "outer": (0.1, 0),
    "top": (0.1, 0.14),
    "upper": (0.02, 0.14),
    "heated": (0.02, 0.1),
    "lower": (0.02, 0.04),
}
_LE1_TOML = """
    physics = "elasticity"
    domain = { young = 210e9, poisson = 0.3 }
    boundary = { bottom.uy = 0, left.ux = 0, outer.pressure = -10e6 }
"""
CASES = {
    "NAFEMS LE1": PublishedCase(
        write_mesh=lambda path: shapes.generate_with_gmsh(path, _draw_elliptic_membrane),
        toml=_LE1_TOML,
        quantity="σyy(2, 0)",
        read_quantity=partial(_stress_yy_at, [2, 0, 0]),
        published=92.7e6,
        tolerance=0.008,
    ),
    "NAFEMS LE1, coarse, `accuracy = 0.002`": PublishedCase(
        write_mesh=lambda path: shapes.generate_with_gmsh(
            path, partial(_draw_elliptic_membrane, size=0.4)
        ),
        toml=f"order = 2\naccuracy = 0.002\n{_LE1_TOML}",
        quantity="σyy(2, 0)",
        read_quantity=partial(_stress_yy_at, [2, 0, 0]),
        published=92.7e6,
        tolerance=0.01,
        reference_tolerance=0.01,
    ),
    "NAFEMS LE10, coarse, `accuracy = 0.015`": PublishedCase(
        write_mesh=lambda path: shapes.generate_with_gmsh(
            path, _draw_thick_plate, dimension=3, cad=True
        ),
        toml="""
            physics = "elasticity"
            order = 2
            accuracy = 0.015
            domain = { young = 210e9, poisson = 0.3 }
            boundary.top = { where = "z > 0.299", pressure = 1e6 }
            boundary.x = { where = "x < 1e-9", ux = 0 }
            boundary.y = { where = "y < 1e-9", uy = 0 }
            boundary.outer = { where = "(x/3.25)^2 + (y/2.75)^2 > 0.999", ux = 0, uy = 0 }
            boundary.support.uz = 0
        """,
        quantity="σyy(2, 0, 0.3)",
        read_quantity=partial(_stress_yy_at, [2, 0, 0.3]),
        published=-5.38e6,
        tolerance=0.01,
        reference_tolerance=0.01,
    ),
    "NAFEMS T4": PublishedCase(
        write_mesh=lambda path: shapes.generate_polygon(
            path, {"hot": (0, 0), "right": (0.6, 0), "top": (0.6, 1), "left": (0, 1)}, size=0.01
        ),
        toml="""
            physics = "poisson"
            domain.conductivity = 52
            boundary.hot.value = 100
            boundary.right = { transfer = 750, ambient = 0 }
            boundary.top = { transfer = 750, ambient = 0 }
            probes.e = [0.6, 0.2]
        """,
        quantity="u(0.6, 0.2)",
        read_quantity=lambda solution: float(solution.probes["e"]),
        published=18.25,
        tolerance=0.0015,
    ),
    "Cook's membrane": PublishedCase(
        write_mesh=lambda path: shapes.generate_polygon(
            path, {"lower": (0, 0), "right": (48, 44), "upper": (48, 60), "left": (0, 44)}, size=1
        ),
        toml="""
            physics = "elasticity"
            domain = { young = 1, poisson = "1/3" }
            boundary = { left.displacement = [0, 0], right.force = [0, 1] }
            probes.c = [48, 52]
        """,
        quantity="uy(48, 52)",
        read_quantity=lambda solution: solution.probes["c"][1],
        published=23.97,
        tolerance=0.008,
    ),
    "NAFEMS T2": PublishedCase(
        write_mesh=_mesh_bar,
        toml="""
            physics = "poisson"
            order = 2
            domain.conductivity = 55.6
            boundary = { left.value = 1000, right.flux = "0.98 * 5.67e-8 * (300^4 - u^4)" }
            probes.end = [0.1, 0]
        """,
        quantity="u(0.1)",
        read_quantity=lambda solution: float(solution.probes["end"]),
        published=927,
        tolerance=6e-4,
    ),
    "NAFEMS T3": PublishedCase(
        write_mesh=_mesh_bar,
        toml="""
            physics = "poisson"
            order = 2
            domain = { conductivity = 35, capacity = "440.5 * 7200" }
            boundary = { left.value = 0, right.value = "100 * sin(pi * t / 40)" }
            time.end = 32
            probes.b = [0.08, 0]
        """,
        quantity="u(0.08) at t = 32",
        read_quantity=lambda solution: float(solution.probes["b"]),
        published=36.60,
        tolerance=6e-4,
    ),
    "NAFEMS FV32": PublishedCase(
        write_mesh=lambda path: shapes.generate_polygon(
            path, {"a": (0, -2.5), "b": (10, -0.5), "c": (10, 0.5), "left": (0, 2.5)}, size=0.25
        ),
        toml="""
            physics = "elasticity"
            order = 2
            domain = { young = 200e9, poisson = 0.3, density = 8000 }
            boundary.left.displacement = [0, 0]
        """,
        quantity="the worst of six frequencies",
        read_quantity=lambda modes: modes.frequencies,
        published=[44.623, 130.03, 162.70, 246.05, 379.90, 391.44],
        tolerance=0.001,
        reference_tolerance=0.001,
    ),
    "NAFEMS T1": PublishedCase(
        write_mesh=lambda path: shapes.generate_with_gmsh(
            path, partial(_draw_square_with_disc, side=10, centre=0, radius=1, size=0.5), cad=True
        ),
        toml="""
            physics = "elasticity"
            order = 2
            accuracy = 0.001
            domain = { young = 100e3, poisson = 0.3, expansion = 1e-3 }
            region.disc.temperature = 1
            boundary.x = { where = "x < 1e-9", ux = 0 }
            boundary.y = { where = "y < 1e-9", uy = 0 }
        """,
        quantity="σyy(1, 0), cold side",
        read_quantity=_stress_yy_on_cold_side,
        published=50,
        tolerance=0.02,
        reference_tolerance=0.02,
    ),
    "NAFEMS LE11": PublishedCase(
        write_mesh=lambda path: shapes.generate_with_gmsh(
            path, partial(_draw_outline, points=_LE11_OUTLINE, arcs={1, 6}, size=0.05)
        ),
        toml="""
            physics = "elasticity"
            plane = "axisymmetric"
            order = 2
            accuracy = 0.002
            domain = { young = 210e9, poisson = 0.3, expansion = 2.3e-4, temperature = "x + y" }
            boundary.ends = { where = "y < 1e-9 or y > 1.789", uy = 0 }
        """,
        quantity="σyy(1, 0)",
        read_quantity=partial(_stress_yy_at, [1, 0, 0]),
        published=-105e6,
        tolerance=0.01,
        reference_tolerance=0.01,
    ),
    "NAFEMS axisymmetric conduction": PublishedCase(
        write_mesh=lambda path: shapes.generate_polygon(path, _SLEEVE_CORNERS, size=0.005),
        toml="""
            physics = "poisson"
            plane = "axisymmetric"
            order = 2
            domain.conductivity = 52
            boundary.heated.flux = 5e5
            boundary.bottom.value = 273.15
            boundary.outer.value = 273.15
            boundary.top.value = 273.15
            probes.a = [0.04, 0.04]
        """,
        quantity="u(0.04, 0.04)",
        read_quantity=lambda solution: float(solution.probes["a"]),
        published=332.97,
        tolerance=1e-4,
        reference_tolerance=1e-4,
    ),
    "Perrins's cell": PublishedCase(
        write_mesh=lambda path: shapes.generate_with_gmsh(
            path,
            partial(
                _draw_square_with_disc, side=1, centre=0.5, radius=(0.4 / np.pi) ** 0.5, size=0.05
            ),
            cad=True,
        ),
        toml="""
            physics = "poisson"
            order = 2
            region.disc.conductivity = 10
            boundary.left.where = "x < 1e-9"
            boundary.bottom.where = "y < 1e-9"
            boundary.right = { where = "x > 1 - 1e-9", periodic = "left", jump = 1 }
            boundary.top = { where = "y > 1 - 1e-9", periodic = "bottom" }
        """,
        quantity="effective conductivity",
        read_quantity=lambda solution: float(solution.reactions["right"]),
        published=1.98063,
        tolerance=1e-4,
        reference_tolerance=1e-4,
    ),
    "the elastica": PublishedCase(
        write_mesh=partial(_mesh_bar, length=1, width=0.005),
        toml="""
            physics = "elasticity"
            order = 2
            law = "stvk"
            domain = { young = "12 / 0.005^3", poisson = 0 }
            boundary = { left.displacement = [0, 0], right.force = [0, 5] }
            probes.tip = [1, 0.0025]
        """,
        quantity="uy at the tip",
        read_quantity=lambda solution: solution.probes["tip"][1],
        published=_elastica_deflection(load=5),
        tolerance=6e-4,
    ),
    "uniaxial stretch": PublishedCase(
        write_mesh=partial(_mesh_bar, length=1, width=0.5),
        toml="""
            physics = "elasticity"
            law = "neo-hookean"
            domain = { young = 2.6, poisson = 0.3 }
            boundary = { left.ux = 0, lower.uy = 0, right.ux = 1 }
        """,
        quantity="Cauchy's σxx",
        read_quantity=lambda solution: solution.field("stress")[0, 0],
        published=_neo_hookean_stress(stretch=2, shear=1, lame=1.5),
        tolerance=1e-6,
        reference_tolerance=1e-6,
    ),
}


def solve_case(name: str, folder: Path) -> CaseResult:
    """Write one of the `CASES` into a folder, and solve it by nhcs-fem and by the reference.

    If the case has several frequencies, the result has the one in which nhcs-fem's error is the
    largest.
    """
    case = CASES[name]
    case.write_mesh(folder / "case.msh")
    (folder / "case.toml").write_text(f'mesh = "case.msh"\n{case.toml}\n')
    problem = nhcs.load_case(folder / "case.toml")
    published = np.ravel(case.published)
    if isinstance(case.published, list):
        ours = case.read_quantity(nhcs.modes(problem, count=len(published)))
        reference = case.read_quantity(reference_modes(problem, query=None, count=len(published)))
    else:
        ours = case.read_quantity(nhcs.solve(problem))
        reference = case.read_quantity(nhcs.solve_reference(problem))
    worst = np.abs(ours / published - 1).argmax()
    return CaseResult(
        published=float(published[worst]),
        ours=float(np.ravel(ours)[worst]),
        reference=float(np.ravel(reference)[worst]),
        vertices=len(problem.mesh.points),
    )


def _format_row(name: str, result: CaseResult) -> list[str]:
    case = CASES[name]

    def with_error(value: float) -> str:
        return f"{value:.5g} ({value / result['published'] - 1:+.2%})"

    return [
        name,
        case.quantity,
        f"{result['vertices']:,}",
        f"{result['published']:.6g}",
        with_error(result["ours"]),
        with_error(result["reference"]),
        f"{100 * case.tolerance:.2g}%; {100 * case.reference_tolerance:.2g}%",
    ]


def main() -> None:
    """Solve every case, and write the table."""
    bench = start_benchmark("validation", __doc__)
    rows = []
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_format_row(name, solve_case(name, Path(folder))))
    header = [
        "case",
        "quantity",
        "vertices",
        "published",
        "`nhcs solve`",
        "`--reference`",
        "tests allow",
    ]
    bench.write_table("validation", header, rows)


if __name__ == "__main__":
    main()

"""Published benchmarks, solved through case files."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipe, ellipeinc, ellipk, ellipkinc

import nhcs_fem as nhcs
from benchmarks.harness import start
from nhcs_fem.analysis.reference.solve import reference_modes
from nhcs_fem.mesh import shapes


@dataclass(frozen=True)
class Case:
    mesh: Callable[[Path], Any]
    tables: str
    quantity: str
    measure: Callable[[Any], Any]
    published: Any  # a number, or several frequencies
    tolerance: float
    reference_tolerance: float = 6e-4  # the published values have three or four digits


def _elliptic_membrane(geometry: Any, size: float | None = None) -> None:
    """Of one cell `size`, or else graded towards (2, 0), where the stress is wanted."""
    sizes = {(2, 0): 0.002, (3.25, 0): 0.06, (0, 2.75): 0.08, (0, 1): 0.05, (0, 0): 1}
    d, c, b, a, centre = (geometry.add_point(point, size or own) for point, own in sizes.items())
    sides = {
        "bottom": geometry.add_line(d, c),
        "outer": geometry.add_ellipse_arc(c, centre, c, b),
        "left": geometry.add_line(b, a),
        "inner": geometry.add_ellipse_arc(a, centre, d, d),
    }
    geometry.add_physical(
        geometry.add_plane_surface(geometry.add_curve_loop(list(sides.values()))), "plate"
    )
    for name, side in sides.items():
        geometry.add_physical(side, name)


def _thick_plate(_: Any) -> None:
    """Two layers, so that the line of support half way up the outer face is meshed."""
    import gmsh

    occ = gmsh.model.occ
    ring = occ.cut([(2, occ.addDisk(0, 0, 0, 3.25, 2.75))], [(2, occ.addDisk(0, 0, 0, 2, 1))])[0]
    occ.extrude(occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 4, 4))])[0], 0, 0, 0.3)
    occ.fragment(
        occ.getEntities(3),
        occ.extrude(occ.copy(occ.getEntitiesInBoundingBox(-1, -1, -0.1, 5, 5, 0.1, 2)), 0, 0, -0.3)[
            1:2
        ],
    )
    occ.synchronize()
    rims = occ.getEntitiesInBoundingBox(-1, -1, -0.1, 5, 5, 0.1, 1)
    gmsh.model.addPhysicalGroup(
        1, [max(rims, key=lambda rim: occ.getMass(*rim))[1]], name="support"
    )
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in occ.getEntities(3)], name="plate")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)


def _outline(geometry: Any, points: list[tuple[float, float]], arcs: set[int], size: float) -> None:
    """From each of the points to the next, straight or in an arc about the origin."""
    corners, centre = (
        [geometry.add_point(point, size) for point in points],
        geometry.add_point((0, 0), size),
    )
    sides = [
        geometry.add_circle_arc(a, centre, b) if i in arcs else geometry.add_line(a, b)
        for i, (a, b) in enumerate(zip(corners, corners[1:] + corners[:1], strict=True))
    ]
    geometry.add_physical(geometry.add_plane_surface(geometry.add_curve_loop(sides)), "section")


def _spot(_: Any, side: float, centre: float, radius: float, size: float) -> None:
    """A square with a disc in it, which is the group `disc`."""
    import gmsh

    occ = gmsh.model.occ
    square = (2, occ.addRectangle(0, 0, 0, side, side))
    disc = occ.intersect(
        [(2, occ.addDisk(centre, centre, 0, radius, radius))], [square], removeTool=False
    )[0]
    (inside,) = occ.fragment([square], disc)[1][1]
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [inside[1]], name="disc")
    gmsh.model.addPhysicalGroup(
        2, [tag for _, tag in occ.getEntities(2) if tag != inside[1]], name="rest"
    )
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def _cold_side(solution: nhcs.Solution) -> float:
    """Of the two copies of the point, the one in tension."""
    grid = solution.to_meshio()
    return float(
        grid.point_data["stress"][np.linalg.norm(grid.points - [1, 0, 0], axis=1) < 1e-9, 1].max()
    )


def _stress_yy(point: list[float]) -> Callable[[nhcs.Solution], float]:
    return lambda s: s.field("stress")[
        np.linalg.norm(s.problem.mesh.points - point, axis=1).argmin(), 1
    ]


def _bar(path: Path, length: float = 0.1, width: float = 0.005) -> Any:
    corners = {"lower": (0, 0), "right": (length, 0), "upper": (length, width), "left": (0, width)}
    return shapes.generate_polygon(path, corners, width)


def _elastica(load: float) -> float:
    """The deflection of a cantilever of length 1 under a tip load P L² / EI, by Bisshopp and Drucker's integrals."""

    def integrals(m: float) -> tuple[float, float]:
        root = np.arcsin(1 / np.sqrt(2 * m))
        return ellipk(m) - ellipkinc(root, m), ellipe(m) - ellipeinc(root, m)

    return float(
        1
        - 2
        * integrals(brentq(lambda m: integrals(m)[0] - load**0.5, 0.501, 1 - 1e-9))[1]
        / load**0.5
    )


def _stretched(stretch: float, shear: float, lame: float) -> float:
    """A neo-Hookean bar's true stress. `side` is the square of its lateral stretch."""
    side = brentq(lambda side: shear * (side - 1) + lame * np.log(stretch * side), 0.01, 1)
    return float(shear * (stretch**2 - side) / (stretch * side))


_ROOT = 0.5**0.5
_LE11 = [(1, 0), (1.4, 0), (0.7 * 3**0.5, 0.7), (1, 1.39), (1, 1.79), (_ROOT, 1.79), (_ROOT, _ROOT)]
_SLEEVE = {
    "bottom": (0.02, 0), "outer": (0.1, 0), "top": (0.1, 0.14), "upper": (0.02, 0.14), "heated": (0.02, 0.1),
    "lower": (0.02, 0.04),
}  # fmt: skip
_LE1 = """physics = "elasticity"
domain = { young = 210e9, poisson = 0.3 }
boundary = { bottom.uy = 0, left.ux = 0, outer.pressure = -10e6 }"""
CASES = {
    "NAFEMS LE1": Case(
        lambda path: shapes.generate_with_gmsh(path, _elliptic_membrane),
        _LE1,
        "σyy(2, 0)",
        _stress_yy([2, 0, 0]),
        92.7e6,
        0.008,
    ),
    "NAFEMS LE1, coarse, `accuracy = 0.002`": Case(
        lambda path: shapes.generate_with_gmsh(path, partial(_elliptic_membrane, size=0.4)),
        f"order = 2\naccuracy = 0.002\n{_LE1}",
        "σyy(2, 0)",
        _stress_yy([2, 0, 0]),
        92.7e6,
        0.01,
        0.01,
    ),
    "NAFEMS LE10, coarse, `accuracy = 0.015`": Case(
        lambda path: shapes.generate_with_gmsh(path, _thick_plate, 3, cad=True),
        """physics = "elasticity"
        order = 2
        accuracy = 0.015
        domain = { young = 210e9, poisson = 0.3 }
        boundary.top = { where = "z > 0.299", pressure = 1e6 }
        boundary.x = { where = "x < 1e-9", ux = 0 }
        boundary.y = { where = "y < 1e-9", uy = 0 }
        boundary.outer = { where = "(x/3.25)^2 + (y/2.75)^2 > 0.999", ux = 0, uy = 0 }
        boundary.support.uz = 0""",
        "σyy(2, 0, 0.3)",
        _stress_yy([2, 0, 0.3]),
        -5.38e6,
        0.01,
        0.01,
    ),
    "NAFEMS T4": Case(
        lambda path: shapes.generate_polygon(
            path, {"hot": (0, 0), "right": (0.6, 0), "top": (0.6, 1), "left": (0, 1)}, 0.01
        ),
        """physics = "poisson"
        domain.conductivity = 52
        boundary.hot.value = 100
        boundary.right = { transfer = 750, ambient = 0 }
        boundary.top = { transfer = 750, ambient = 0 }
        probes.e = [0.6, 0.2]""",
        "u(0.6, 0.2)",
        lambda s: float(s.probes["e"]),
        18.25,
        0.0015,
    ),
    "Cook's membrane": Case(
        lambda path: shapes.generate_polygon(
            path, {"lower": (0, 0), "right": (48, 44), "upper": (48, 60), "left": (0, 44)}, 1
        ),
        """physics = "elasticity"
        domain = { young = 1, poisson = "1/3" }
        boundary = { left.displacement = [0, 0], right.force = [0, 1] }
        probes.c = [48, 52]""",
        "uy(48, 52)",
        lambda s: s.probes["c"][1],
        23.97,
        0.008,
    ),
    "NAFEMS T2": Case(
        _bar,
        """physics = "poisson"
        order = 2
        domain.conductivity = 55.6
        boundary = { left.value = 1000, right.flux = "0.98 * 5.67e-8 * (300^4 - u^4)" }
        probes.end = [0.1, 0]""",
        "u(0.1)",
        lambda s: float(s.probes["end"]),
        927,
        6e-4,
    ),
    "NAFEMS T3": Case(
        _bar,
        """physics = "poisson"
        order = 2
        domain = { conductivity = 35, capacity = "440.5 * 7200" }
        boundary = { left.value = 0, right.value = "100 * sin(pi * t / 40)" }
        time.end = 32
        probes.b = [0.08, 0]""",
        "u(0.08) at t = 32",
        lambda s: float(s.probes["b"]),
        36.60,
        6e-4,
    ),
    "NAFEMS FV32": Case(
        lambda path: shapes.generate_polygon(
            path, {"a": (0, -2.5), "b": (10, -0.5), "c": (10, 0.5), "left": (0, 2.5)}, 0.25
        ),
        """physics = "elasticity"
        order = 2
        domain = { young = 200e9, poisson = 0.3, density = 8000 }
        boundary.left.displacement = [0, 0]""",
        "the worst of six frequencies",
        lambda found: found.frequencies,
        [44.623, 130.03, 162.70, 246.05, 379.90, 391.44],
        0.001,
        0.001,
    ),
    "NAFEMS T1": Case(
        lambda path: shapes.generate_with_gmsh(
            path, partial(_spot, side=10, centre=0, radius=1, size=0.5), cad=True
        ),
        """physics = "elasticity"
        order = 2
        accuracy = 0.001
        domain = { young = 100e3, poisson = 0.3, expansion = 1e-3 }
        region.disc.temperature = 1
        boundary.x = { where = "x < 1e-9", ux = 0 }
        boundary.y = { where = "y < 1e-9", uy = 0 }""",
        "σyy(1, 0), cold side",
        _cold_side,
        50,
        0.02,
        0.02,
    ),
    "NAFEMS LE11": Case(
        lambda path: shapes.generate_with_gmsh(
            path, partial(_outline, points=_LE11, arcs={1, 6}, size=0.05)
        ),
        """physics = "elasticity"
        plane = "axisymmetric"
        order = 2
        accuracy = 0.002
        domain = { young = 210e9, poisson = 0.3, expansion = 2.3e-4, temperature = "x + y" }
        boundary.ends = { where = "y < 1e-9 or y > 1.789", uy = 0 }""",
        "σyy(1, 0)",
        _stress_yy([1, 0, 0]),
        -105e6,
        0.01,
        0.01,
    ),
    "NAFEMS axisymmetric conduction": Case(
        lambda path: shapes.generate_polygon(path, _SLEEVE, 0.005),
        """physics = "poisson"
        plane = "axisymmetric"
        order = 2
        domain.conductivity = 52
        boundary = { heated.flux = 5e5, bottom.value = 273.15, outer.value = 273.15, top.value = 273.15 }
        probes.a = [0.04, 0.04]""",
        "u(0.04, 0.04)",
        lambda s: float(s.probes["a"]),
        332.97,
        1e-4,
        1e-4,
    ),
    "Perrins's cell": Case(
        lambda path: shapes.generate_with_gmsh(
            path,
            partial(_spot, side=1, centre=0.5, radius=(0.4 / np.pi) ** 0.5, size=0.05),
            cad=True,
        ),
        """physics = "poisson"
        order = 2
        region.disc.conductivity = 10
        boundary.left.where = "x < 1e-9"
        boundary.bottom.where = "y < 1e-9"
        boundary.right = { where = "x > 1 - 1e-9", periodic = "left", jump = 1 }
        boundary.top = { where = "y > 1 - 1e-9", periodic = "bottom" }""",
        "effective conductivity",
        lambda s: float(s.reactions["right"]),
        1.98063,
        1e-4,
        1e-4,
    ),
    "the elastica": Case(
        partial(_bar, length=1, width=0.005),
        """physics = "elasticity"
        order = 2
        law = "stvk"
        domain = { young = "12 / 0.005^3", poisson = 0 }
        boundary = { left.displacement = [0, 0], right.force = [0, 5] }
        probes.tip = [1, 0.0025]""",
        "uy at the tip",
        lambda s: s.probes["tip"][1],
        _elastica(5),
        6e-4,
    ),
    "uniaxial stretch": Case(
        partial(_bar, length=1, width=0.5),
        """physics = "elasticity"
        law = "neo-hookean"
        domain = { young = 2.6, poisson = 0.3 }
        boundary = { left.ux = 0, lower.uy = 0, right.ux = 1 }""",
        "Cauchy's σxx",
        lambda s: s.field("stress")[0, 0],
        _stretched(2, shear=1, lame=1.5),
        1e-6,
        1e-6,
    ),
}


def solve_case(name: str, folder: Path) -> dict[str, float]:
    """The benchmark's quantity as published, by our solve and by the reference; of several, our worst."""
    case = CASES[name]
    case.mesh(folder / "case.msh")
    (folder / "case.toml").write_text(f'mesh = "case.msh"\n{case.tables}\n')
    problem = nhcs.load_case(folder / "case.toml")
    if np.ndim(case.published):
        found = [case.measure(method(problem, None, 6)) for method in (nhcs.modes, reference_modes)]
    else:
        found = [[case.measure(method(problem))] for method in (nhcs.solve, nhcs.solve_reference)]
    worst = np.abs(np.divide(found[0], case.published) - 1).argmax()
    numbers = (own[worst] for own in (np.ravel(case.published), *found))
    return dict(zip(("published", "ours", "reference"), numbers, strict=True)) | {
        "vertices": len(problem.mesh.points)
    }


def main() -> None:
    bench, rows = start("validation", __doc__), []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            found = solve_case(name, Path(folder))
        ours = [
            f"{found[method]:.5g} ({found[method] / found['published'] - 1:+.2%})"
            for method in ("ours", "reference")
        ]
        rows.append(
            [
                name,
                case.quantity,
                f"{found['vertices']:,}",
                f"{found['published']:.6g}",
                *ours,
                f"{100 * case.tolerance:.2g}%; {100 * case.reference_tolerance:.2g}%",
            ]
        )
    bench.table(
        "validation",
        [
            "case",
            "quantity",
            "vertices",
            "published",
            "`nhcs solve`",
            "`--reference`",
            "tests allow",
        ],
        rows,
    )


if __name__ == "__main__":
    main()

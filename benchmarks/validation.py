"""Published benchmarks, solved through case files."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import start
from nhcs_fem.mesh import shapes


@dataclass(frozen=True)
class Case:
    mesh: Callable[[Path], Any]
    tables: str
    quantity: str
    measure: Callable[[nhcs.Solution], float]
    published: float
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
    geometry.add_physical(geometry.add_plane_surface(geometry.add_curve_loop(list(sides.values()))), "plate")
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
        occ.extrude(occ.copy(occ.getEntitiesInBoundingBox(-1, -1, -0.1, 5, 5, 0.1, 2)), 0, 0, -0.3)[1:2],
    )
    occ.synchronize()
    rims = occ.getEntitiesInBoundingBox(-1, -1, -0.1, 5, 5, 0.1, 1)
    gmsh.model.addPhysicalGroup(1, [max(rims, key=lambda rim: occ.getMass(*rim))[1]], name="support")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in occ.getEntities(3)], name="plate")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4)


def _stress_yy(point: list[float]) -> Callable[[nhcs.Solution], float]:
    return lambda s: s.field("stress")[np.linalg.norm(s.problem.mesh.points - point, axis=1).argmin(), 1]


_LE1 = """physics = "elasticity"
domain = { young = 210e9, poisson = 0.3 }
boundary = { bottom.uy = 0, left.ux = 0, outer.pressure = -10e6 }"""
CASES = {
    "NAFEMS LE1": Case(
        lambda path: shapes.generate(path, _elliptic_membrane), _LE1, "σyy(2, 0)", _stress_yy([2, 0, 0]), 92.7e6, 0.008
    ),
    "NAFEMS LE1, coarse, `accuracy = 0.002`": Case(
        lambda path: shapes.generate(path, partial(_elliptic_membrane, size=0.4)),
        f"order = 2\naccuracy = 0.002\n{_LE1}",
        "σyy(2, 0)",
        _stress_yy([2, 0, 0]),
        92.7e6,
        0.01,
        0.01,
    ),
    "NAFEMS LE10, coarse, `accuracy = 0.015`": Case(
        lambda path: shapes.generate(path, _thick_plate, 3, cad=True),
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
        lambda path: shapes.polygon(path, {"hot": (0, 0), "right": (0.6, 0), "top": (0.6, 1), "left": (0, 1)}, 0.01),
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
        lambda path: shapes.polygon(path, {"lower": (0, 0), "right": (48, 44), "upper": (48, 60), "left": (0, 44)}, 1),
        """physics = "elasticity"
        domain = { young = 1, poisson = "1/3" }
        boundary = { left.displacement = [0, 0], right.force = [0, 1] }
        probes.c = [48, 52]""",
        "uy(48, 52)",
        lambda s: s.probes["c"][1],
        23.97,
        0.008,
    ),
}


def solve_case(name: str, folder: Path) -> dict[str, float]:
    """The benchmark's quantity by our solve and by the reference."""
    case = CASES[name]
    case.mesh(folder / "case.msh")
    (folder / "case.toml").write_text(f'mesh = "case.msh"\n{case.tables}\n')
    problem = nhcs.load_case(folder / "case.toml")
    return {
        "vertices": len(problem.mesh.points),
        "ours": case.measure(nhcs.solve(problem)),
        "reference": case.measure(nhcs.solve_reference(problem)),
    }


def main() -> None:
    bench, rows = start("validation", __doc__), []
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            found = solve_case(name, Path(folder))
        ours = [f"{found[method]:.4g} ({found[method] / case.published - 1:+.2%})" for method in ("ours", "reference")]
        rows.append(
            [
                name,
                case.quantity,
                f"{found['vertices']:,}",
                f"{case.published:.4g}",
                *ours,
                f"{case.tolerance:.2%}; {case.reference_tolerance:.2%}",
            ]
        )
    bench.table(
        "validation",
        ["case", "quantity", "vertices", "published", "`nhcs solve`", "`--reference`", "tests allow"],
        rows,
    )


if __name__ == "__main__":
    main()

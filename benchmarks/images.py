"""A CNN that reads two-phase images, against the rules of mixtures and a solve on the pixels. Run it when idle."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import skfem
from scipy import ndimage

import nhcs_fem as nhcs
from benchmarks.families import briefly
from benchmarks.harness import Bench, duration, error, ratio, start, timed
from benchmarks.tolerances import rival_solver
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.images import pixel_at
from nhcs_fem.case.formulas.pixels import Footprint
from nhcs_fem.learning.recipes import default_recipe
from nhcs_fem.learning.train import run_training
from nhcs_fem.mesh.locate import build_interpolation

FILES, UNSEEN, CONTRAST = 256, 16, 10
POWERS = {"arithmetic": 1, "cubic": 1 / 3, "geometric": 1e-9, "harmonic": -1}


@dataclass(frozen=True)
class Family:
    """Its images are the signs of noise, blurred over so many pixels. The mesh has so many cells a side."""

    pixels: int = 128
    blur: float = 3
    cells: int = 16
    dimension: int = 2
    elastic: bool = False
    structured: bool = True

    def image(self, seed: int) -> Any:
        noise = np.random.default_rng(seed).standard_normal((self.pixels,) * self.dimension)
        return np.uint8(255) * (ndimage.gaussian_filter(noise, self.blur, mode="wrap") > 0)

    def grid(self, cells: int) -> Any:
        return (skfem.MeshTri, skfem.MeshTet)[self.dimension - 2].init_tensor(
            *[np.linspace(0, 1, cells + 1)] * self.dimension
        )

    def problem(
        self,
        mesh: Any,
        scan: dict[str, Any],
        modulus: str = f"1 + {CONTRAST - 1}*scan",
        **options: Any,
    ) -> Any:
        """Heat flows from side to side; or one side is clamped, and the other pulled."""
        ends = (
            ({"displacement": [0, 0]}, {"traction": [1, 0]})
            if self.elastic
            else ({"value": 0}, {"value": 1})
        )
        boundary = {
            "left": {"where": "x < 1e-9"} | ends[0],
            "right": {"where": "x > 1 - 1e-9"} | ends[1],
        }
        domain = {"young": modulus, "poisson": 0.3} if self.elastic else {"conductivity": modulus}
        kind = nhcs.Elasticity if self.elastic else nhcs.Poisson
        return kind(mesh, parameters={"scan": scan}, domain=domain, boundary=boundary, **options)


FAMILIES = {
    "heat, 16 × 16 grid": Family(),
    "elasticity, 16 × 16 grid": Family(elastic=True),
    "heat, unstructured": Family(structured=False),
    "heat, 8 × 8 × 8 grid": Family(32, 1.5, 8, 3),
}


def _rules(family: Family, mesh: Any) -> dict[str, Any]:
    """Linear elements, with each cell's modulus from its pixels."""
    shape = (family.pixels,) * family.dimension
    linear = family.problem(mesh, {"field": "gaussian", "length": 1}, "scan")
    shares = Footprint(mesh.points, mesh.cells).pixel_fractions(
        mesh.frame, mesh.bounding_box, shape
    )
    centres = pixel_at(mesh.coordinates[mesh.cells].mean(axis=1), shape)

    def solve(power: float | None, query: Any) -> nhcs.Solution:
        moduli = 1 + (CONTRAST - 1) / 255 * query["scan"].ravel()
        return nhcs.solve(
            linear,
            {"scan": moduli[centres] if power is None else (shares @ moduli**power) ** (1 / power)},
        )

    return {"the centroid's pixel": partial(solve, None)} | {
        f"{name} mean": partial(solve, p) for name, p in POWERS.items()
    }


def measure(bench: Bench, name: str) -> dict[str, Any]:
    family = replace(FAMILIES[name], pixels=16, blur=1, cells=4) if bench.quick else FAMILIES[name]
    folder = bench.folder / f"scans-{family.dimension}"
    folder.mkdir(exist_ok=True)
    for seed in range(8 if bench.quick else FILES):
        np.save(folder / f"{seed:03d}.npy", family.image(seed))
    mesh = nhcs.read_mesh(
        family.grid(family.cells)
        if family.structured
        else nhcs.unit_square(bench.folder / "square.msh", 1 / 15)
    )
    problem = family.problem(mesh, {"field": "image", "files": str(folder / "*.npy")})
    queries = [{"scan": family.image(10**6 + seed)} for seed in range(2 if bench.quick else UNSEEN)]

    def trained(corrector: bool) -> nhcs.Model:
        recipe = default_recipe(get_static_solver(problem), corrector)
        return run_training(briefly(recipe) if bench.quick else recipe, problem).model

    model, pixels = trained(True), family.grid(family.pixels)
    exact, fine = (family.problem(pixels, {"field": "image"}, order=order) for order in (2, 1))
    linear, space = (
        build_interpolation(fine.mesh, mesh.points, "A vertex"),
        get_static_solver(exact, 2).discretisation.space,
    )
    quadratic = space.probe_matrix(linear, mesh.points)

    def at_vertices(solution: nhcs.Solution) -> Any:
        if len(solution.values) == len(mesh.points):
            return solution.values
        return (
            quadratic if solution.method == "quadratic" else linear
        ) @ solution.postprocessor.values

    truths = [
        (at_vertices(own := nhcs.solve(exact, query)), own.reactions["left"]) for query in queries
    ]

    def judged(solve: Any) -> list[float]:
        pairs = [(solve(query), *truth) for query, truth in zip(queries, truths, strict=True)]
        errors = [
            np.sum((at_vertices(own) - true) ** 2) / np.sum(true**2) for own, true, _ in pairs
        ]
        totals = [
            np.linalg.norm(own.reactions["left"] - true) / np.linalg.norm(true)
            for own, _, true in pairs
        ]
        return [np.median(errors), np.max(errors), np.median(totals)]

    methods = _rules(family, mesh) | {
        "NHCS": model.solve,
        "order 1 on the pixels": rival_solver(fine, model),
    }
    if name == next(iter(FAMILIES)):
        weights = model.state.weights
        stars = {
            key: array * (not key.startswith("out_vertices"))
            for key, array in weights.encoder_layers.items()
        }
        unshifted = nhcs.Model(
            problem, replace(model.state, weights=replace(weights, encoder_layers=stars))
        )
        methods |= {
            "trained without the CNN": trained(False).solve,
            "its stars, without its shifts": unshifted.solve,
        }
    found = {label: judged(solve) for label, solve in methods.items()}
    both = (methods["NHCS"], methods["order 1 on the pixels"])
    turns = [
        [timed(lambda solve=solve: [solve(query) for query in queries])[0] for solve in both]
        for _ in range(5)
    ]
    return {
        "rows": found,
        "report": asdict(model.report) | {"history": ()},
        "seconds": np.min(turns, axis=0) / len(queries),
    }


def main() -> None:
    bench = start("images", __doc__)
    runs = {
        name: bench.cell(f"family-{i}", partial(measure, bench, name))
        for i, name in enumerate(list(FAMILIES)[: 1 if bench.quick else None])
    }
    if not all(runs.values()):
        return
    rows = []
    for name, run in runs.items():
        own, (ours, theirs) = run["rows"], run["seconds"]
        best = min(
            (label for label in own if label.endswith("mean")),
            key=lambda label, own=own: own[label][0],
        )
        median, worst = (value + run["report"]["truth_error"] for value in own["NHCS"][:2])
        rows.append([
            name, f"{error(own[best][0])}, {best.split()[0]}",
            f"{error(median)}, **{ratio(own[best][0] / median)}**",
            error(worst), error(run["report"]["median"]), duration(run["report"]["seconds"]), duration(ours),
            f"{duration(theirs)}, **{ratio(theirs / ours)}**<br>{error(own['order 1 on the pixels'][0])}",
        ])  # fmt: skip
    header = [
        "family",
        "the best mean",
        "NHCS",
        "its worst",
        "its report",
        "training",
        "a query",
        "order 1 on the pixels",
    ]
    bench.table("images", header, rows)
    first = next(iter(runs.values()))["rows"]
    rows = [
        [label, error(e[0]), f"{e[2]:.2%}"]
        for label, e in sorted(first.items(), key=lambda item: -item[1][0])
    ]
    bench.table("images-ablation", ["method", "values", "total heat flow"], rows)


if __name__ == "__main__":
    main()

"""This makes the table `cad-brackets`, of up to six jet engine brackets under a vertical load.

The brackets and the load are from SimJEB, a public data set of designs. Each bracket is solved with
quadratic elements, as `parts.write_case` specifies. Its largest displacement is compared with the
one that SimJEB publishes. The published values appear to come from linear tetrahedra, which are too
stiff. So they are not exact, and rough agreement only shows that the supports and load are right.
"""

import csv
from functools import partial

from benchmarks.cad.brackets import Bracket
from benchmarks.cad.measure import Measurement, measure, solve_static
from benchmarks.cad.meshing import public_file
from benchmarks.cad.parts import BRACKETS, is_available, write_case
from benchmarks.harness import BenchmarkRun, format_duration

HEADER = (
    "bracket",
    "vertices",
    "unknowns",
    "iterations",
    "static solve",
    "peak memory",
    "largest displacement, mm",
    "published, mm",
    "difference",
)


def report(bench: BenchmarkRun) -> None:
    """Solve each bracket whose file is on disk, and write the table once they all have results.

    A result is saved under the bracket's name, such as `bracket631`.
    """
    if bench.is_quick:
        print("Skipping the brackets: their meshes cannot be coarsened for a quick run.")
        return
    results = {}
    for bracket in filter(is_available, BRACKETS):
        results[bracket.number] = bench.measure_once(
            bracket.name, partial(solve_bracket, bench, bracket)
        )
    if results and all(results.values()):
        rows = [_row(number, measurement) for number, measurement in results.items()]
        bench.write_table("cad-brackets", HEADER, rows)


def solve_bracket(bench: BenchmarkRun, bracket: Bracket) -> Measurement:
    """Mesh and solve a bracket. The result also has SimJEB's displacement, as "published"."""
    published = published_displacement(bracket)
    case_path = write_case(bracket, bench.folder)
    return measure(bench, solve_static, case_path) | {"published": published}


def published_displacement(bracket: Bracket) -> float:
    """Read a bracket's largest displacement under the vertical load, which SimJEB calls `ver`."""
    with public_file("brackets/published.csv").open(newline="") as table:
        rows = list(csv.DictReader(table))
    displacements = {int(row["id"]): float(row["max_ver_magdisp"]) for row in rows}
    return displacements[bracket.number]


def _row(number: int, measurement: Measurement) -> list[str]:
    return [
        str(number),
        f"{measurement['vertices']:,}",
        f"{measurement['unknowns']:,}",
        str(measurement["iterations"]),
        format_duration(measurement["seconds"]),
        f"{measurement['gigabytes']:.2f} GB",
        f"{measurement['displacement']:.3f}",
        f"{measurement['published']:.3f}",
        f"{measurement['displacement'] / measurement['published'] - 1:+.1%}",
    ]

"""The table `cad-brackets`: six of SimJEB's jet engine brackets under the set's vertical load.

Each is solved at order 2, and its largest displacement is compared with the one that SimJEB
publishes. That appears to come from linear tetrahedra, which are too stiff, so it checks the set-up
and is no exact answer.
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
    """Compute each available bracket's result `bracketNUMBER`, and the table if all are there."""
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
    """Fill a bracket with tetrahedra, solve it once, and add the `published` displacement."""
    published = published_displacement(bracket)
    case_path = write_case(bracket, bench.folder)
    return measure(bench, solve_static, case_path) | {"published": published}


def published_displacement(bracket: Bracket) -> float:
    """Look up SimJEB's own largest displacement of a bracket under the load `ver`."""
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

"""The table `cad-brackets` has six of SimJEB's jet engine brackets at order 2, under the set's vertical load."""

import csv
from functools import partial
from typing import Any

from benchmarks.cad.brackets import Bracket
from benchmarks.cad.measure import measure, solve_static
from benchmarks.cad.meshing import public_file
from benchmarks.cad.parts import BRACKETS, is_available, write_case
from benchmarks.harness import Bench, duration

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


def report(bench: Bench) -> None:
    """Compute the cell `bracketNUMBER` of each bracket that is available, and write the table if all are there."""
    if bench.quick:
        print("Skipping the brackets: their meshes cannot be coarsened for a quick run.")
        return
    cells = {}
    for bracket in filter(is_available, BRACKETS):
        cells[bracket.number] = bench.cell(bracket.name, partial(solve_bracket, bench, bracket))
    if cells and all(cells.values()):
        bench.table("cad-brackets", HEADER, [_row(number, cell) for number, cell in cells.items()])


def solve_bracket(bench: Bench, bracket: Bracket) -> dict[str, Any]:
    """Fill a bracket with tetrahedra, and solve it once."""
    published = published_displacement(bracket)
    case_path = write_case(bracket, bench.folder)
    return measure(bench, solve_static, case_path) | {"published": published}


def published_displacement(bracket: Bracket) -> float:
    """Look up SimJEB's own largest displacement of a bracket under the load `ver`."""
    with public_file("brackets/published.csv").open(newline="") as table:
        displacements = {
            int(row["id"]): float(row["max_ver_magdisp"]) for row in csv.DictReader(table)
        }
    return displacements[bracket.number]


def _row(number: int, cell: dict[str, Any]) -> list[str]:
    return [
        str(number),
        f"{cell['vertices']:,}",
        f"{cell['unknowns']:,}",
        str(cell["iterations"]),
        duration(cell["seconds"]),
        f"{cell['gigabytes']:.2f} GB",
        f"{cell['displacement']:.3f}",
        f"{cell['published']:.3f}",
        f"{cell['displacement'] / cell['published'] - 1:+.1%}",
    ]

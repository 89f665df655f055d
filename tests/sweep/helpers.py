"""Running a sweep and reading its table, for the tests in this folder.

A sweep solves many queries, each one set of values for the problem's parameters.
"""

import csv

import nhcs_fem as nhcs
from tests.support import ROOT

PLATE_CASE = ROOT / "examples" / "plate_with_hole.toml"


def read_rows(folder):
    """Return the rows of a sweep's results.csv, as dictionaries of text."""
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def sweep_rows(problem, folder, **options):
    """Run a sweep without a progress bar, and return the rows of its table."""
    nhcs.run_sweep(problem, folder, progress=False, **options)
    return read_rows(folder)

"""One picture of a sweep: its results against its parameters."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from nhcs_fem.results.solution import FINITE_PEAK_KEY
from nhcs_fem.utils.files import atomic_write

MAX_POINTS = 2_000
MAX_PANELS = 5  # along each side
ROUNDING = 1e-7  # a reaction this far below the largest is zero, and not worth a panel


def save_overview(
    path: Path, records: Iterable[dict[str, str]], inputs: Sequence[str], outputs: Sequence[str]
) -> None:
    """Plot the rows that have results."""
    from matplotlib.figure import Figure

    rows = [record for record in records if record[outputs[0]]]
    inputs = list(inputs[:MAX_PANELS]) or ["index"]
    columns = {name: np.array([float(row[name]) for row in rows]) for name in (*inputs, *outputs)}
    sizes = {
        name: np.abs(columns[name]).max(initial=0)
        for name in outputs
        if name.startswith("reaction_")
    }
    outputs = [
        name
        for name in outputs
        if name not in sizes or sizes[name] > ROUNDING * max(sizes.values())
    ]
    outputs = sorted(outputs, key=lambda name: name != FINITE_PEAK_KEY)[:MAX_PANELS]
    figure = Figure(figsize=(1.2 + 2.6 * len(inputs), 0.8 + 1.9 * len(outputs)))
    figure.subplots_adjust(
        1 / figure.get_figwidth(),
        0.55 / figure.get_figheight(),
        0.98,
        1 - 0.25 / figure.get_figheight(),
        0.08,
        0.2,
    )
    panels = figure.subplots(len(outputs), len(inputs), sharex="col", sharey="row", squeeze=False)
    for i, output in enumerate(outputs):
        panels[i, 0].set_ylabel(output, parse_math=False)
        for j, name in enumerate(inputs):
            panels[i, j].plot(columns[name], columns[output], ".", markersize=3, alpha=0.6)
            panels[-1, j].set_xlabel(name, parse_math=False)
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=110)

"""The overview of a sweep: a grid of scatter plots of its results against its parameters."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from nhcs_fem.results.solution import FINITE_PEAK_KEY
from nhcs_fem.utils.arrays import FloatArray
from nhcs_fem.utils.files import atomic_write

# The caller thins a longer table to this many rows before it passes them to `save_overview`.
MAX_PLOTTED_ROWS = 2_000
MAX_PANELS_PER_SIDE = 5
# A reaction below this fraction of the largest one is round-off, and not worth a panel.
NEGLIGIBLE_REACTION = 1e-7


def save_overview(
    path: Path,
    rows: Iterable[dict[str, str]],
    parameter_names: Sequence[str],
    result_names: Sequence[str],
) -> None:
    """Plot the first few results against the first few parameters, and save the picture.

    Parameters
    ----------
    path
        The image file to write.
    rows
        Rows of the results table. Those whose solve failed have empty results, and are skipped.
    parameter_names
        The columns for the horizontal axes. If there are none, the row's index is used.
    result_names
        The columns for the vertical axes.
    """
    from matplotlib.figure import Figure  # This import is slow, so it waits until it is needed.

    first_result = result_names[0]
    solved_rows = [row for row in rows if row[first_result]]  # A failed row's cell is empty.
    x_names = list(parameter_names[:MAX_PANELS_PER_SIDE]) or ["index"]
    columns = {}
    for name in (*x_names, *result_names):
        columns[name] = np.array([float(row[name]) for row in solved_rows])
    y_names = _choose_results(result_names, columns)

    # The width and the height are in inches. The margins are fractions of them, and dividing by the
    # size keeps the room for the labels the same, whatever the number of panels.
    width = 1.2 + 2.6 * len(x_names)
    height = 0.8 + 1.9 * len(y_names)
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        left=1 / width,
        bottom=0.55 / height,
        right=0.98,
        top=1 - 0.25 / height,
        wspace=0.08,
        hspace=0.2,
    )
    panels = figure.subplots(len(y_names), len(x_names), sharex="col", sharey="row", squeeze=False)
    for i, y_name in enumerate(y_names):
        panels[i, 0].set_ylabel(y_name, parse_math=False)
        for j, x_name in enumerate(x_names):
            panels[i, j].plot(columns[x_name], columns[y_name], ".", markersize=3, alpha=0.6)
            panels[-1, j].set_xlabel(x_name, parse_math=False)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _choose_results(names: Sequence[str], columns: Mapping[str, FloatArray]) -> list[str]:
    """Return the results to plot, without any reaction that is negligible in every row.

    The finite peak, which is the highest stress or flux away from singular points, comes first.
    """
    reactions = {
        name: np.abs(columns[name]).max(initial=0) for name in names if name.startswith("reaction_")
    }
    threshold = NEGLIGIBLE_REACTION * max(reactions.values(), default=0)
    chosen = [name for name in names if name not in reactions or reactions[name] > threshold]
    if FINITE_PEAK_KEY in chosen:
        chosen.remove(FINITE_PEAK_KEY)
        chosen.insert(0, FINITE_PEAK_KEY)
    return chosen[:MAX_PANELS_PER_SIDE]

"""Drawing one figure of each kind that the paper has, from the saved results.

"The paper" is Puthli, Goswami and Chakraborty's on the Neural Hodge Corrective Solver (NHCS). A
*family* is a problem whose parameters have ranges, and a *query* is one set of their values. A
*recipe* is the settings of a training run.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.families import paper_problem
from benchmarks.harness import BenchmarkRun
from benchmarks.paper.evaluation import METHOD_TITLES, Evaluations, get_coarsest
from benchmarks.paper.training import TrainingJob
from nhcs_fem.utils.arrays import Array

LEARNED_METHODS = ("paper", "default", "hints-200", "hints-20")
# On a scalar problem, the paper's recipe makes its initial guess by so many Jacobi sweeps.
INITIAL_JACOBI_SWEEPS = 30
# A smaller relative residual is drawn at this value.
SMALLEST_RESIDUAL = 1e-8


def draw_figures(bench: BenchmarkRun, evaluations: Evaluations) -> None:
    """Draw and save all the figures."""
    for recipe in ("paper", "default"):
        bench.save_figure(f"loss_{recipe}", _draw_losses(bench, evaluations, recipe))
    bench.save_figure("error_and_time", _draw_error_and_time(evaluations))
    bench.save_figure("fields", _draw_fields(evaluations))
    bench.save_figure("residuals", _draw_residuals(evaluations))
    bench.save_figure("ddec", _draw_training_times(bench, list(evaluations["poisson"])))


def _make_panels(rows: int, columns: int, panel_width: float = 4.2) -> tuple[Figure, Array]:
    """Return a new figure, and its axes in an array of the shape (rows, columns)."""
    figure = Figure(figsize=(panel_width * columns, 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw_losses(bench: BenchmarkRun, evaluations: Evaluations, recipe: str) -> Figure:
    """Draw a recipe's loss in each phase, against epochs and against time. A row is a family."""
    figure, panels = _make_panels(rows=3, columns=4, panel_width=3.3)
    for row, (family, sizes) in zip(panels, evaluations.items(), strict=True):
        for size in sizes:
            history = bench.saved_result(TrainingJob(recipe, family, size).name)["history"]
            for phase, (epoch_axes, time_axes) in enumerate(row.reshape(2, 2), start=1):
                epochs = [epoch for epoch in history if epoch["phase"] == phase]
                losses = [epoch["loss"] for epoch in epochs]
                seconds = [epoch["seconds"] for epoch in epochs]
                label = f"{size} x {size}"
                title = f"{family}: Phase {phase} loss"
                epoch_axes.semilogy(np.arange(len(losses)) + 1, losses, ".-", label=label)
                epoch_axes.set(xlabel="epoch", title=title)
                time_axes.semilogy(seconds, losses, ".-", label=label)
                time_axes.set(xlabel="seconds", title=title)
        row[0].legend(fontsize=7)
    return figure


def _draw_error_and_time(evaluations: Evaluations) -> Figure:
    """Draw each method's error and query time against the grid's size. A column is a family."""
    figure, panels = _make_panels(rows=2, columns=3)
    for (error_axes, time_axes), family in zip(panels.T, evaluations, strict=True):
        sizes = list(evaluations[family])
        for method, title in METHOD_TITLES.items():
            results = [evaluations[family][size]["methods"][method] for size in sizes]
            style = ".--" if method == "classical" else ".-"
            error_axes.semilogy(sizes, [result["error"] for result in results], style, label=title)
            time_axes.semilogy(sizes, [result["seconds"] for result in results], style, label=title)
        error_axes.set(xlabel="grid size", ylabel="held-out relative MSE", title=family)
        time_axes.set(xlabel="grid size", ylabel="seconds a query", title=family)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(METHOD_TITLES))
    return figure


def _draw_fields(evaluations: Evaluations) -> Figure:
    """Draw the ground truth and each learned method's solution, on each family's coarsest grid."""
    figure, panels = _make_panels(rows=3, columns=5, panel_width=2.9)
    for row, (family, by_size) in zip(panels, evaluations.items(), strict=True):
        size, evaluation = get_coarsest(by_size)
        mesh = paper_problem(family, size).mesh
        component = "ux" if family == "plate" else "u"
        fields = {f"{family}: true {component}": evaluation["truth"]}
        for method in LEARNED_METHODS:
            fields[METHOD_TITLES[method]] = evaluation["methods"][method]["field"]

        truth = _get_first_component(evaluation["truth"], len(mesh.points))
        for axes, (title, values) in zip(row, fields.items(), strict=True):
            colours = axes.tripcolor(
                *mesh.coordinates.T,
                _get_first_component(values, len(mesh.points)),
                triangles=mesh.cells,
                shading="gouraud",
                vmin=truth.min(),
                vmax=truth.max(),
            )
            axes.set(title=title, aspect="equal", xticks=[], yticks=[])
        figure.colorbar(colours, shrink=0.8)
    return figure


def _get_first_component(dof_values: list[float], vertex_count: int) -> Array:
    return np.reshape(dof_values, (vertex_count, -1))[:, 0]


def _draw_residuals(evaluations: Evaluations) -> Figure:
    """Draw the residual at each iteration: NHCS and Jacobi above, and HINTS below."""
    figure, panels = _make_panels(rows=2, columns=3)
    for (upper, lower), (family, by_size) in zip(panels.T, evaluations.items(), strict=True):
        size, evaluation = get_coarsest(by_size)
        results = evaluation["methods"]

        # The paper's recipe starts where its Jacobi sweeps end, and so does its curve.
        sweeps = 0 if family == "plate" else INITIAL_JACOBI_SWEEPS
        residuals = np.array(results["paper"]["residuals"]) * results["jacobi"]["residuals"][sweeps]
        upper.semilogy(sweeps + np.arange(len(residuals)), residuals, label=METHOD_TITLES["paper"])
        for method in ("default", "jacobi"):
            _plot_residuals(upper, method, results[method]["residuals"])
        for method in ("hints-200", "hints-20"):
            _plot_residuals(lower, method, results[method]["residuals"])

        for axes in (upper, lower):
            axes.set(xlabel="iteration", ylabel="residual over its first value")
            axes.set_title(f"{family}, {size} x {size}")
            axes.legend(fontsize=8)
    return figure


def _plot_residuals(axes: Axes, method: str, residuals: list[float]) -> None:
    axes.semilogy(np.maximum(residuals, SMALLEST_RESIDUAL), label=METHOD_TITLES[method])


def _draw_training_times(bench: BenchmarkRun, sizes: list[int]) -> Figure:
    """Draw the training times of DDEC and of both recipes, on the Poisson family."""
    figure, panels = _make_panels(rows=1, columns=1, panel_width=6)
    axes = panels[0, 0]
    labels = {
        "ddec": "DDEC, one epoch",
        "paper": "NHCS, paper recipe as run",
        "default": "NHCS, default recipe, whole",
    }
    for method, label in labels.items():
        records = [bench.saved_result(TrainingJob(method, "poisson", size).name) for size in sizes]
        axes.plot(sizes, [record["seconds"] for record in records], ".-", label=label)
    axes.set(xlabel="grid size", ylabel="seconds of training", ylim=0)
    axes.legend()
    return figure

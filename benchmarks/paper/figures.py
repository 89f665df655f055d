"""Each kind of figure that the paper has."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.families import paper_problem
from benchmarks.harness import Bench

LABELS = {
    "paper": "paper recipe",
    "default": "default recipe",
    "hints-200": "HINTS, period 200",
    "hints-20": "HINTS, period 20",
    "jacobi": "50 Jacobi steps",
    "classical": "classical, solved exactly",
}
Judged = dict[str, dict[int, Any]]  # by problem and size


def _panels(rows: int, columns: int, width: float = 4.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw(bench: Bench, judged: Judged) -> None:
    for recipe in ("paper", "default"):
        bench.figure(f"loss_{recipe}", _losses(bench, judged, recipe))
    bench.figure("error_and_time", _against_size(judged))
    bench.figure("fields", _fields(judged))
    bench.figure("residuals", _residuals(judged))
    bench.figure("ddec", _ddec(bench, list(judged["poisson"])))


def _losses(bench: Bench, judged: Judged, recipe: str) -> Figure:
    figure, panels = _panels(3, 4, 3.3)
    for row, (name, sizes) in zip(panels, judged.items(), strict=True):
        for size in sizes:
            history = bench.stored(f"{recipe}-{name}-{size}")["history"]
            for phase in (1, 2):
                seconds, losses = np.array(
                    [(e["seconds"], e["loss"]) for e in history if e["phase"] == phase]
                ).T
                for axes, x, label in (
                    (row[2 * phase - 2], np.arange(len(losses)) + 1, "epoch"),
                    (row[2 * phase - 1], seconds, "seconds"),
                ):
                    axes.semilogy(x, losses, ".-", label=f"{size} x {size}")
                    axes.set(xlabel=label, title=f"{name}: Phase {phase} loss")
        row[0].legend(fontsize=7)
    return figure


def _against_size(judged: Judged) -> Figure:
    figure, panels = _panels(2, 3)
    for column, (name, sizes) in zip(panels.T, judged.items(), strict=True):
        for axes, key, label in zip(
            column, ("error", "seconds"), ("held-out relative MSE", "seconds a query"), strict=True
        ):
            for method, title in LABELS.items():
                axes.semilogy(
                    list(sizes),
                    [cell["methods"][method][key] for cell in sizes.values()],
                    ".--" if method == "classical" else ".-",
                    label=title,
                )
            axes.set(xlabel="grid size", ylabel=label, title=name)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(LABELS)
    )
    return figure


def _fields(judged: Judged) -> Figure:
    figure, panels = _panels(3, 5, 2.9)
    for row, (name, sizes) in zip(panels, judged.items(), strict=True):
        size, cell = min(sizes.items())
        mesh = paper_problem(name, size).mesh
        shown = {LABELS[m]: cell["methods"][m]["field"] for m in list(LABELS)[:4]}
        truth = np.reshape(cell["truth"], (len(mesh.points), -1))[:, 0]
        for axes, (title, values) in zip(
            row,
            ({f"{name}: true {'ux' if name == 'plate' else 'u'}": truth} | shown).items(),
            strict=True,
        ):
            first = np.reshape(values, (len(truth), -1))[:, 0]
            drawn = axes.tripcolor(
                *mesh.coordinates.T,
                first,
                triangles=mesh.cells,
                shading="gouraud",
                vmin=truth.min(),
                vmax=truth.max(),
            )
            axes.set(title=title, aspect="equal", xticks=[], yticks=[])
        figure.colorbar(drawn, shrink=0.8)
    return figure


def _residuals(judged: Judged) -> Figure:
    figure, panels = _panels(2, 3)
    for column, (name, sizes) in zip(panels.T, judged.items(), strict=True):
        size, cell = min(sizes.items())
        histories = {
            method: np.array(result["residuals"]) for method, result in cell["methods"].items()
        }
        sweeps = 0 if name == "plate" else 30
        column[0].semilogy(
            sweeps + np.arange(len(histories["paper"])),
            histories["paper"] * histories["jacobi"][sweeps],
            label=LABELS["paper"],
        )
        for method, axes in (
            ("default", column[0]),
            ("jacobi", column[0]),
            ("hints-200", column[1]),
            ("hints-20", column[1]),
        ):
            axes.semilogy(np.maximum(histories[method], 1e-8), label=LABELS[method])
        for axes in column:
            axes.set(
                xlabel="iteration",
                ylabel="residual over its first value",
                title=f"{name}, {size} x {size}",
            )
            axes.legend(fontsize=8)
    return figure


def _ddec(bench: Bench, sizes: list[int]) -> Figure:
    figure, panels = _panels(1, 1, 6)
    for method, label in (
        ("ddec", "DDEC, one epoch"),
        ("paper", "NHCS, paper recipe as run"),
        ("default", "NHCS, default recipe, whole"),
    ):
        panels[0, 0].plot(
            sizes,
            [bench.stored(f"{method}-poisson-{size}")["seconds"] for size in sizes],
            ".-",
            label=label,
        )
    panels[0, 0].set(xlabel="grid size", ylabel="seconds of training", ylim=0)
    panels[0, 0].legend()
    return figure

"""nhcs train"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

import nhcs_fem as nhcs
from nhcs_fem.cli.common import Case, Json, Scheduler, Seed, Workers, output_path, print_json, warn

CORRECTOR = {"auto": None, "on": True, "off": False}


def train(
    case: Case,
    output: Annotated[
        Path,
        Option("--output", "-o", metavar="FILE", help="The model file to write, as safetensors."),
    ],
    seed: Seed = 0,
    minutes: Annotated[
        float | None,
        Option(metavar="M", help="Finish in about this time, with the best model so far."),
    ] = None,
    recipe: Annotated[str, Option(metavar="NAME", help="default or paper.")] = "default",
    truth: Annotated[
        str | None,
        Option(
            metavar="N|FORMULA",
            help="Uniform refinements of the truth, or the exact solution (components apart by ;).",
        ),
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Fit these measurements or field files.")
    ] = None,
    material: Annotated[
        Path | None, Option(metavar="OUT.vtu", help="Write the learned effective material too.")
    ] = None,
    device: Annotated[str, Option(metavar="NAME", help="The torch device to train on.")] = "cpu",
    workers: Workers = 1,
    scheduler: Scheduler = None,
    json: Json = False,
    corrector: Annotated[
        str,
        Option(
            metavar="auto|on|off",
            help="The CNN. With auto, it is tried where it may pay, and kept if so.",
        ),
    ] = "auto",
    any_load: Annotated[
        bool,
        Option(
            "--any-load",
            help="Train on generic loads, for any case with this mesh, supports and materials.",
        ),
    ] = False,
) -> None:
    """Train a model for a case's parameter ranges. Ctrl-C keeps the best one so far."""
    from nhcs_fem.case.tables import check_choice
    from nhcs_fem.problems.load import read_case_file
    from nhcs_fem.results.vtk_output import VTK_SUFFIXES

    insists = CORRECTOR[check_choice(corrector, CORRECTOR, "--corrector")]
    file = read_case_file(case)
    output = output_path(output, (), case, file.mesh_path, data)
    material = material and output_path(material, VTK_SUFFIXES, file.mesh_path)
    problem = file.problem()
    warn(problem.mesh.warnings)
    source = (
        None
        if truth is None
        else int(truth)
        if truth.isdecimal() and len(truth) < 9
        else truth.split(";")
    )
    model = nhcs.train(
        problem,
        seed=seed,
        minutes=minutes,
        recipe=recipe,
        truth=source,
        data=data,
        device=device,
        workers=workers,
        scheduler=scheduler,
        corrector=insists,
        any_load=any_load,
    )
    model.save(output)
    if material:
        model.save_material(material)
    if json:
        report = {name: value for name, value in asdict(model.report).items() if name != "history"}
        print_json(report | {"beats_linear": model.report.beats_linear, "output": str(output)})
    else:
        print(
            model.report, f"Wrote {output}" + (f" and {material}." if material else "."), sep="\n"
        )

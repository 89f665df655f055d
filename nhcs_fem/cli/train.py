"""`nhcs train`, which trains a surrogate model for a case and saves it.

The model learns corrections to the linear elements' operator, so that a cheap solve comes close to
the *ground truth*, the accurate solution that it is trained on. The *corrector* is an optional
convolutional network (CNN) inside that learned operator. A *recipe* is a choice of architecture and
training settings. docs/method.md describes them all.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

import nhcs_fem as nhcs
from nhcs_fem.cli.options import (
    CaseArgument,
    JsonOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    check_output_file,
)
from nhcs_fem.cli.printing import print_json, print_warnings, print_written_files

# The argument `corrector` of `nhcs.train`, for each value of --corrector.
_CORRECTOR_CHOICES = {"auto": None, "on": True, "off": False}
# A whole number in --truth is a number of refinements, so a constant exact solution is written with
# a decimal point. A run of more digits than this is read as a formula. The limit is arbitrary.
_MAX_REFINEMENT_DIGITS = 8

_OutputOption = Annotated[
    Path, Option("--output", "-o", metavar="FILE", help="The model file to write, as safetensors.")
]
_MinutesOption = Annotated[
    float | None, Option(metavar="M", help="Finish in about this time, with the best model so far.")
]
_RecipeOption = Annotated[
    str,
    Option(metavar="NAME", help="default, or paper for the published NHCS algorithm."),
]
_TruthOption = Annotated[
    str | None,
    Option(
        metavar="N|FORMULA",
        help=(
            "The accurate solution to train on: a solve after N uniform refinements of the mesh, "
            "or a formula for the exact solution. Separate a vector's components with semicolons."
        ),
    ),
]
_DataOption = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv",
        help="Fit the measurements in this file, or the field files that it lists.",
    ),
]
_MaterialOption = Annotated[
    Path | None,
    Option(
        metavar="OUT.vtu",
        help="Also write the material properties that the model learned for each cell.",
    ),
]
_DeviceOption = Annotated[str, Option(metavar="NAME", help="The torch device to train on.")]
_CorrectorOption = Annotated[
    str,
    Option(
        metavar="auto|on|off",
        help=(
            "Whether the learned operator includes a convolutional network (CNN). With auto, it is "
            "tried on a grid or on a material with an image or random field, and kept if it helps."
        ),
    ),
]
_AnyLoadOption = Annotated[
    bool,
    Option(
        "--any-load",
        help=(
            "Train on generic loads in place of the case's own, so that the model serves any case "
            "with the same mesh, supports and materials."
        ),
    ),
]


def train(
    case: CaseArgument,
    output: _OutputOption,
    seed: SeedOption = 0,
    minutes: _MinutesOption = None,
    recipe: _RecipeOption = "default",
    truth: _TruthOption = None,
    data: _DataOption = None,
    material: _MaterialOption = None,
    device: _DeviceOption = "cpu",
    workers: WorkersOption = 1,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
    corrector: _CorrectorOption = "auto",
    any_load: _AnyLoadOption = False,
) -> None:
    """Train a model for a case's parameter ranges. Ctrl-C keeps the best one so far."""
    from nhcs_fem.case.tables import check_choice
    from nhcs_fem.problems.from_file import read_case_file
    from nhcs_fem.results.vtk_output import VTK_SUFFIXES

    corrector = check_choice(corrector, _CORRECTOR_CHOICES, "--corrector")
    case_file = read_case_file(case)
    output = check_output_file(output, inputs=[case, case_file.mesh_path, data])
    if material:
        material = check_output_file(material, VTK_SUFFIXES, inputs=[case_file.mesh_path])

    problem = case_file.problem()
    print_warnings(problem.mesh.warnings)
    model = nhcs.train(
        problem,
        seed=seed,
        minutes=minutes,
        recipe=recipe,
        truth=_parse_ground_truth(truth),
        data=data,
        device=device,
        workers=workers,
        scheduler=scheduler,
        corrector=_CORRECTOR_CHOICES[corrector],
        any_load=any_load,
    )
    model.save(output)
    if material:
        model.save_material(material)

    if json:
        report = asdict(model.report)
        del report["history"]
        # `beats_linear` says whether the model is more accurate than plain linear elements.
        print_json(report | {"beats_linear": model.report.beats_linear, "output": str(output)})
    else:
        print(model.report)
        print_written_files(output, material)


def _parse_ground_truth(text: str | None) -> int | list[str] | None:
    """Read --truth as a number of refinements, or else as one formula for each component."""
    if text is None:
        return None
    if text.isdecimal() and len(text) <= _MAX_REFINEMENT_DIGITS:
        return int(text)
    return text.split(";")

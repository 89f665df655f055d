"""What users may rely on in every later release.

`interface.txt` pins the public names, signatures, command-line flags and case keys. Each folder
`version_N` holds cases, models and sweeps in a released file format, with the results that they
gave. Those files may be added to, and never otherwise changed.

A case is the description of a problem: its mesh, materials, supports and loads. A sweep solves many
queries, each one set of values for the problem's parameters. `finite_peak` is the highest von Mises
stress or flux that is not due to a singular point.
"""

import csv
import inspect
import shutil
from pathlib import Path

import pytest
import typer

import nhcs_fem as nhcs
from nhcs_fem import nn
from nhcs_fem.analysis.skfem_solver import SkfemSolver
from nhcs_fem.cli import app
from nhcs_fem.dec.hodge import Decomposition
from nhcs_fem.learning.report import Report
from nhcs_fem.results.modes import Modes
from nhcs_fem.sweep.run import SweepResult

HERE = Path(__file__).parent
VERSION_1 = HERE / "version_1"
VERSION_2 = HERE / "version_2"
VERSION_3 = HERE / "version_3"

# These classes are not exported, but public calls return them.
RETURNED_CLASSES = [Decomposition, Modes, Report, SkfemSolver, SweepResult]
# Users construct only these classes themselves, so only their constructors are promised.
CONSTRUCTED_BY_USERS = {"Poisson", "Helmholtz", "Elasticity", "Hodge", "DifferentiableSolver"}
# Of a mesh, only these members are promised. The rest are internal.
MESH_MEMBERS = {"points", "cells", "groups", "warnings", "dimension", "volumes", "measure"}
# Of the torch modules, only these members are promised. The rest are torch's, or are internal.
NN_MEMBERS = {
    "NHCS": ["channels", "forward", "residual"],
    "PaperNHCS": ["channels", "forward", "residual"],
    "LearnedComplex": ["codifferential", "curl", "d", "div", "grad", "laplacian", "star"],
}

# These parameters joined a signature after its release. Each is pinned on a line of its own, so
# that the line of the released signature never changes.
ADDED_PARAMETERS = {
    "accuracy",
    "any_load",
    "corrector",
    "curved",
    "initial",
    "law",
    "modes",
    "order",
    "peak_accuracy",
    "peak_in",
    "series",
    "time",
}
# These parameters were added to some signatures, and were in others from their release.
ADDED_PARAMETERS_BY_CLASS = {nhcs.Poisson: {"plane"}, nhcs.Helmholtz: {"plane"}}

# A stored sweep is cut back to this many rows. Resuming it must keep them and compute the rest.
RESUMED_ROWS = 2


def parameters_of(function):
    """List the parameters of a function or a constructor, without their annotations."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.replace(annotation=parameter.empty) for parameter in parameters]


def added_names(function):
    return ADDED_PARAMETERS | ADDED_PARAMETERS_BY_CLASS.get(function, set())


def released_signature(function):
    """Return a signature without its annotations and its added parameters."""
    added = added_names(function)
    released = [parameter for parameter in parameters_of(function) if parameter.name not in added]
    return inspect.Signature(released)


def signature_lines(name, function):
    """Yield a line for the released signature, and then one for each added parameter."""
    yield f"{name}{released_signature(function)}"
    for parameter in parameters_of(function):
        if parameter.name in added_names(function):
            keyword = f"{parameter.name}={parameter.default!r}"
            yield f"{name}(..., {keyword}) {parameter.kind.description}"


def promised_members(cls):
    """List the names of a class's promised methods, properties and fields, in sorted order."""
    names = [*dir(cls), *getattr(cls, "__dataclass_fields__", ())]
    public = {name for name in names if name == "__call__" or not name.startswith("_")}
    if cls is nhcs.Mesh:
        return sorted(public & MESH_MEMBERS)
    return sorted(public - {"postprocessor"})  # That member is internal.


def member_lines(cls):
    for member_name in promised_members(cls):
        name = f"{cls.__name__}.{member_name}"
        member = getattr(cls, member_name, None)
        if inspect.isfunction(member):
            yield from signature_lines(name, member)
        else:
            yield name


def python_lines():
    """Yield the lines for the functions and classes of `nhcs_fem`."""
    exports = [getattr(nhcs, name) for name in nhcs.__all__]
    for exported in [*exports, *RETURNED_CLASSES]:
        name = exported.__name__
        if inspect.isfunction(exported) or name in CONSTRUCTED_BY_USERS:
            yield from signature_lines(name, exported)
        else:
            yield name
        if inspect.isclass(exported) and not issubclass(exported, Exception):
            yield from member_lines(exported)


def command_lines():
    """Yield a line for each argument and flag of each `nhcs` command."""
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in parameter.opts:
                yield f"nhcs {name} {flag}"


def case_key_lines():
    """Yield a line for each key of a case's tables, as the refusal of an unknown key lists them."""
    mesh = nhcs.read_mesh(VERSION_1 / "plate.msh")
    valid_domains = {
        nhcs.Poisson: {},
        nhcs.Helmholtz: {"alpha": 1},
        nhcs.Elasticity: {"young": 1, "poisson": 0},
    }
    unknown_key = {"unknown": 0}
    invalid_tables = {
        "domain": unknown_key,
        "boundary": {"all": unknown_key},
        "time": unknown_key,
        "parameters": {"p": unknown_key},
    }
    for problem_class, domain in valid_domains.items():
        for table_name, invalid_table in invalid_tables.items():
            tables = {"domain": domain} | {table_name: invalid_table}
            with pytest.raises(nhcs.InputError) as refusal:
                problem_class(mesh, **tables)
            _, _, key_list = str(refusal.value).rpartition("Its keys are: ")
            for key in sorted(key_list.rstrip(".").split(", ")):
                yield f"{problem_class.physics} [{table_name}] {key}"


def torch_lines():
    """Yield the lines for the exports of `nhcs_fem.nn`, whose signatures are pinned whole."""
    for name in nn.__all__:
        exported = getattr(nn, name)
        yield f"nn.{name}{inspect.Signature(parameters_of(exported))}"
        for member_name in NN_MEMBERS.get(name, ()):
            member = getattr(exported, member_name)
            signature = released_signature(member) if inspect.isfunction(member) else ""
            yield f"nn.{name}.{member_name}{signature}"


def interface():
    """List the lines that `interface.txt` should have for the code as it is."""
    return [*python_lines(), *command_lines(), *case_key_lines(), *torch_lines()]


def test_the_public_names_signatures_and_flags_are_the_pinned_ones():
    assert interface() == (HERE / "interface.txt").read_text().splitlines()


def test_every_export_is_documented():
    page = (HERE.parents[1] / "docs" / "python.md").read_text("utf-8")
    assert [name for name in nhcs.__all__ if f"`{name}" not in page] == []


def read_rows(sweep_folder):
    with (sweep_folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def resume_stored_sweep(stored_folder, tmp_path, problem, **options):
    """Resume a copy of a stored sweep after its first rows, and pair each row with the stored one.

    The `options` are those of `run_sweep`.
    """
    folder = shutil.copytree(stored_folder, tmp_path / "sweep")
    table = folder / "results.csv"
    header, *lines = table.read_bytes().splitlines(keepends=True)
    table.write_bytes(b"".join([header, *lines[:RESUMED_ROWS]]))
    sweep = nhcs.run_sweep(problem, folder, progress=False, **options)
    assert sweep.resumed == RESUMED_ROWS
    return list(zip(read_rows(folder), read_rows(stored_folder), strict=True))


def assert_columns_agree(row, stored_row, columns, **tolerances):
    for column in columns:
        assert float(row[column]) == pytest.approx(float(stored_row[column]), **tolerances), column


def columns_starting_with(row, *prefixes):
    return [column for column in row if column.startswith(prefixes)]


RING_COLUMNS = ["nu", "max_von_mises", "probe_bore_x", "reaction_x_x", "estimated_error"]


@pytest.mark.parametrize(
    ("case_name", "model_name"), [("heat", "heat"), ("heat", "heat_paper"), ("plate", "plate")]
)
def test_a_version_1_case_model_and_sweep_open_and_give_their_stored_answers(
    tmp_path, case_name, model_name
):
    problem = nhcs.load_case(VERSION_1 / f"{case_name}.toml")
    model = nhcs.load_model(VERSION_1 / f"{model_name}.safetensors", problem)
    assert model.report.corrector

    stored_folder = VERSION_1 / f"{model_name}_sweep"
    samples = len(read_rows(stored_folder))
    row_pairs = resume_stored_sweep(stored_folder, tmp_path, problem, samples=samples, model=model)
    for row, stored_row in row_pairs:
        for column in ("index", "status", *problem.defaults):
            assert row[column] == stored_row[column]
        columns = columns_starting_with(stored_row, "max_", "probe_", "reaction_")
        assert_columns_agree(row, stored_row, columns, rel=1e-4, abs=1e-6)


def test_a_version_2_sweep_of_quadratic_elements_resumes_with_its_stored_answers(tmp_path):
    problem = nhcs.load_case(VERSION_2 / "ring.toml")
    row_pairs = resume_stored_sweep(VERSION_2 / "ring_sweep", tmp_path, problem, samples=4)
    for row, stored_row in row_pairs:
        assert_columns_agree(row, stored_row, RING_COLUMNS, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "has_corrector", "is_for_any_load"),
    [("ring", True, False), ("ring_any_load", False, True)],
    ids=["ring", "ring_any_load"],
)
def test_a_version_2_model_and_its_version_3_sweep_give_their_stored_answers(
    tmp_path, name, has_corrector, is_for_any_load
):
    problem = nhcs.load_case(VERSION_2 / "ring.toml")
    model = nhcs.load_model(VERSION_2 / f"{name}.safetensors", problem)
    assert model.report.corrector == has_corrector
    assert model.report.any_load == is_for_any_load

    stored_folder = VERSION_3 / f"{name}_sweep"
    row_pairs = resume_stored_sweep(stored_folder, tmp_path, problem, samples=4, model=model)
    for row, stored_row in row_pairs:
        assert_columns_agree(row, stored_row, [*RING_COLUMNS, "finite_peak"], rel=1e-4)


@pytest.mark.parametrize("name", ["vessel", "cell"])
def test_a_version_3_model_and_its_sweep_give_their_stored_answers(tmp_path, name):
    """The vessel has many shapes, a heat case and an orthotropic ring.

    The cell is periodic, and its material comes from images, which its model reads with a CNN.
    """
    problem = nhcs.load_case(VERSION_3 / f"{name}.toml")
    model = nhcs.load_model(VERSION_3 / f"{name}.safetensors", problem)
    stored_folder = VERSION_3 / f"{name}_sweep"
    row_pairs = resume_stored_sweep(stored_folder, tmp_path, problem, samples=4, model=model)
    for row, stored_row in row_pairs:
        columns = columns_starting_with(stored_row, "max_", "reaction_", "estimated_")
        assert_columns_agree(row, stored_row, columns, rel=1e-3, abs=1e-6)

    # A stored finite peak is the highest value away from singular points. A newly computed one
    # also counts the finite hot spots near them. Resumed rows stay as they were stored.
    for index, query in enumerate(problem.sample(4)):
        row, stored_row = row_pairs[index]
        solution = model.solve(query)
        survey = solution.postprocessor.peak_survey
        stored_peak = float(stored_row["finite_peak"])
        assert survey.finder.regular_peak(survey.intensity) == pytest.approx(stored_peak, rel=1e-3)

        expected_peak = stored_peak
        if index >= RESUMED_ROWS:
            finite_values = [spot["value"] for spot in solution.hot_spots if not spot["singular"]]
            expected_peak = max(stored_peak, *finite_values)
        assert float(row["finite_peak"]) == pytest.approx(expected_peak, rel=1e-3)

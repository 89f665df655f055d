"""What users may rely on in every later release. These files may be added to, and never otherwise changed."""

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
STORED = HERE / "version_1"
MESH_MEMBERS = {
    "points",
    "cells",
    "groups",
    "warnings",
    "dimension",
    "volumes",
    "measure",
}  # the rest are internal


# Arguments that joined a released signature: each is pinned on its own line.
ADDED = {
    "order",
    "curved",
    "accuracy",
    "corrector",
    "any_load",
    "time",
    "initial",
    "law",
    "series",
    "modes",
}
ADDED |= {"peak_accuracy", "peak_in"}
# Of the torch modules, only these members are promised. The rest are torch's, or are internal.
NN_MEMBERS = {
    "NHCS": ["channels", "forward", "residual"],
    "PaperNHCS": ["channels", "forward", "residual"],
    "LearnedComplex": ["codifferential", "curl", "d", "div", "grad", "laplacian", "star"],
}
ADDED_TO = {nhcs.Poisson: {"plane"}, nhcs.Helmholtz: {"plane"}}


def is_added(parameter, function):
    return parameter.name in ADDED | ADDED_TO.get(function, set())


def signature(function):
    found = inspect.signature(function)
    released = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if not is_added(p, function)
    ]
    return found.replace(parameters=released, return_annotation=found.empty)


def added_to(name, function):
    added = (p for p in inspect.signature(function).parameters.values() if is_added(p, function))
    return (f"{name}(..., {p.name}={p.default!r}) {p.kind.description}" for p in added)


def interface():
    built_by_users = ("Poisson", "Helmholtz", "Elasticity", "Hodge", "DifferentiableSolver")
    for thing in [
        *(getattr(nhcs, name) for name in nhcs.__all__),
        Decomposition,
        Modes,
        Report,
        SkfemSolver,
        SweepResult,
    ]:
        name = thing.__name__
        yield f"{name}{signature(thing) if inspect.isfunction(thing) or name in built_by_users else ''}"
        if inspect.isfunction(thing) or name in built_by_users:
            yield from added_to(name, thing)
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            members = {
                m
                for m in [*dir(thing), *getattr(thing, "__dataclass_fields__", ())]
                if m == "__call__" or m[0] != "_"
            }
            for member in sorted(
                members & MESH_MEMBERS if thing is nhcs.Mesh else members - {"postprocessor"}
            ):
                value = getattr(thing, member, None)
                yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"
                yield from added_to(f"{name}.{member}", value) if inspect.isfunction(value) else ()
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"nhcs {name} {flag}" for parameter in command.params for flag in parameter.opts
        )
    yield from case_keys()
    yield from torch_interface()


def torch_interface():
    for name in nn.__all__:
        exported = getattr(nn, name)
        yield f"nn.{name}{signature(exported).replace(parameters=all_parameters(exported))}"
        for member in NN_MEMBERS.get(name, ()):
            value = getattr(exported, member)
            yield f"nn.{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def all_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [parameter.replace(annotation=parameter.empty) for parameter in parameters]


def case_keys():
    """As the refusal of an unknown one lists them."""
    mesh, odd = nhcs.read_mesh(STORED / "plate.msh"), {"unknown": 0}
    for kind in (nhcs.Poisson, nhcs.Helmholtz, nhcs.Elasticity):
        domain = (
            {"young": 1, "poisson": 0}
            if kind is nhcs.Elasticity
            else {"alpha": 1}
            if kind is nhcs.Helmholtz
            else {}
        )
        tables = {"domain": odd, "boundary": {"all": odd}, "time": odd, "parameters": {"p": odd}}
        for name, table in tables.items():
            with pytest.raises(nhcs.InputError) as error:
                kind(mesh, **{"domain": domain} | {name: table})
            keys = str(error.value).rpartition("Its keys are: ")[2].rstrip(".").split(", ")
            yield from (f"{kind.physics} [{name}] {key}" for key in sorted(keys))


def test_the_public_names_signatures_and_flags_are_the_pinned_ones():
    assert list(interface()) == (HERE / "interface.txt").read_text().splitlines()


def test_every_export_is_documented():
    page = (HERE.parents[1] / "docs" / "python.md").read_text("utf-8")
    assert [name for name in nhcs.__all__ if f"`{name}" not in page] == []


def results(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("case", "model"), [("heat", "heat"), ("heat", "heat_paper"), ("plate", "plate")]
)
def test_a_version_1_case_model_and_sweep_open_and_give_their_stored_answers(tmp_path, case, model):
    problem, stored = nhcs.load_case(STORED / f"{case}.toml"), results(STORED / f"{model}_sweep")
    trained = nhcs.load_model(STORED / f"{model}.safetensors", problem)
    assert trained.report.corrector
    folder = shutil.copytree(STORED / f"{model}_sweep", tmp_path / "sweep")
    (folder / "results.csv").write_bytes(
        b"".join((folder / "results.csv").read_bytes().splitlines(keepends=True)[:3])
    )
    assert (
        nhcs.run_sweep(problem, folder, samples=len(stored), model=trained, progress=False).resumed
        == 2
    )
    for now, then in zip(results(folder), stored, strict=True):
        assert [now[key] for key in ("index", "status", *problem.defaults)] == [
            then[key] for key in ("index", "status", *problem.defaults)
        ]
        for key in then:
            if key.startswith(("max_", "probe_", "reaction_")):
                assert float(now[key]) == pytest.approx(float(then[key]), rel=1e-4, abs=1e-6)


def test_a_version_2_sweep_of_quadratic_elements_resumes_with_its_stored_answers(tmp_path):
    stored = HERE / "version_2"
    folder = shutil.copytree(stored / "ring_sweep", tmp_path / "sweep")
    (folder / "results.csv").write_bytes(
        b"".join((folder / "results.csv").read_bytes().splitlines(keepends=True)[:3])
    )
    assert (
        nhcs.run_sweep(
            nhcs.load_case(stored / "ring.toml"), folder, samples=4, progress=False
        ).resumed
        == 2
    )
    for now, then in zip(results(folder), results(stored / "ring_sweep"), strict=True):
        for key in ("nu", "max_von_mises", "probe_bore_x", "reaction_x_x", "estimated_error"):
            assert float(now[key]) == pytest.approx(float(then[key]), rel=1e-4)


@pytest.mark.parametrize("name", ["ring", "ring_any_load"])
def test_a_version_2_model_and_its_version_3_sweep_give_their_stored_answers(tmp_path, name):
    problem, stored = (
        nhcs.load_case(HERE / "version_2" / "ring.toml"),
        HERE / "version_3" / f"{name}_sweep",
    )
    model = nhcs.load_model(HERE / "version_2" / f"{name}.safetensors", problem)
    assert (model.report.corrector, model.report.any_load) == (name == "ring", name != "ring")
    folder = shutil.copytree(stored, tmp_path / "sweep")
    (folder / "results.csv").write_bytes(
        b"".join((folder / "results.csv").read_bytes().splitlines(keepends=True)[:3])
    )
    assert nhcs.run_sweep(problem, folder, samples=4, model=model, progress=False).resumed == 2
    for now, then in zip(results(folder), results(stored), strict=True):
        for key in (
            "nu",
            "max_von_mises",
            "probe_bore_x",
            "reaction_x_x",
            "finite_peak",
            "estimated_error",
        ):
            assert float(now[key]) == pytest.approx(float(then[key]), rel=1e-4)


@pytest.mark.parametrize("name", ["vessel", "cell"])
def test_a_version_3_model_and_its_sweep_give_their_stored_answers(tmp_path, name):
    """The vessel has many shapes, a heat case and an orthotropic ring. The periodic cell has images and their CNN."""
    stored = HERE / "version_3"
    problem = nhcs.load_case(stored / f"{name}.toml")
    folder = shutil.copytree(stored / f"{name}_sweep", tmp_path / "sweep")
    model = nhcs.load_model(stored / f"{name}.safetensors", problem)
    (folder / "results.csv").write_bytes(
        b"".join((folder / "results.csv").read_bytes().splitlines(keepends=True)[:3])
    )
    assert nhcs.run_sweep(problem, folder, samples=4, model=model, progress=False).resumed == 2
    for now, then in zip(results(folder), results(stored / f"{name}_sweep"), strict=True):
        for key in then:
            if key.startswith(("max_", "reaction_", "estimated_")):
                assert float(now[key]) == pytest.approx(float(then[key]), rel=1e-3, abs=1e-6)

    # A stored finite peak is the highest value away from singular points. It left out the finite hot spots near them.
    rows = zip(problem.sample(4), results(folder), results(stored / f"{name}_sweep"), strict=True)
    for index, (query, now, then) in enumerate(rows):
        solution = model.solve(query)
        survey = solution.postprocessor.peak_survey
        expected = float(then["finite_peak"])
        assert survey.finder.regular_peak(survey.intensity) == pytest.approx(expected, rel=1e-3)
        if index >= 2:  # The first two rows were resumed, and stay as they were stored.
            expected = max(
                expected, *(spot["value"] for spot in solution.hot_spots if not spot["singular"])
            )
        assert float(now["finite_peak"]) == pytest.approx(expected, rel=1e-3)

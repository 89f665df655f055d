"""Rules for the package's structure that neither ruff nor import-linter checks."""

import graphlib
import inspect

import grimp
import pytest

import nhcs_fem as nhcs
from nhcs_fem import nn

PUBLIC_OBJECTS = {name: getattr(nhcs, name) for name in nhcs.__all__}
PUBLIC_OBJECTS |= {f"nn.{name}": getattr(nn, name) for name in nn.__all__}


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking alone, count too."""
    graph = grimp.build_graph("nhcs_fem", "reference_solvers", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    # The sort raises an error that names the files of a circle, if there is one.
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


@pytest.mark.parametrize("name", PUBLIC_OBJECTS)
def test_a_public_name_has_an_example_in_its_docstring(name):
    assert "Examples\n--------\n" in inspect.cleandoc(PUBLIC_OBJECTS[name].__doc__)

"""The examples in the package's docstrings are run, and must print what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

import nhcs_fem as nhcs

PACKAGE = Path(nhcs.__file__).parent
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("module_name", MODULES_WITH_EXAMPLES)
def test_a_docstring_example_prints_what_it_shows(module_name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(module_name)
    # The examples get no names from the module, so they run as a user would type them.
    outcome = doctest.testmod(module, globs={}, optionflags=doctest.ELLIPSIS)
    assert outcome.attempted > 0
    assert outcome.failed == 0

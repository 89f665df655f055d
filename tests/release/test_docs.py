"""The code in the README and in docs/ runs, and their links and tables are complete."""

import re
import runpy
import shlex
import shutil

import pytest

from tests.support import MESHES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The two groups are a fenced block's language and its code.
CODE_BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES_WITH_CODE = [page for page in PAGES if CODE_BLOCK.search(page.read_text("utf-8"))]
# The group is the path of a Markdown link to another file, without any anchor.
LOCAL_LINK = re.compile(r"\]\((?!http)([^)#]+)")


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, run, tmp_path, brief_training):
    shutil.copy(MESHES / "plate_with_hole.msh", tmp_path)
    variables = {}  # Each Python block continues from those above it.
    for language, code in CODE_BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            (tmp_path / "block.py").write_text(code, "utf-8")
            variables = runpy.run_path("block.py", variables)
        elif language == "toml":
            file_name = code.split()[1]  # A case file begins with a comment that names it.
            (tmp_path / file_name).write_text(code, "utf-8")
        else:
            for arguments in re.findall(r"^nhcs (.*)", code, re.MULTILINE):
                exit_status = run(*shlex.split(arguments, comments=True))[0]
                assert exit_status == 0, arguments
    assert list(tmp_path.glob("*.vtu"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    links = LOCAL_LINK.findall(page.read_text("utf-8"))
    broken_links = [link for link in links if not (page.parent / link).exists()]
    assert broken_links == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_benchmark_tables_of_a_page_are_filled(page):
    # A benchmark writes each table between the comments <!-- table NAME --> and <!-- end -->.
    assert "-->\n<!-- end" not in page.read_text("utf-8")

"""The Python examples in the README and the docs run, in order, and their links lead somewhere."""

import re
import textwrap
from pathlib import Path

import matplotlib
import pytest

import torchppk
from experiments.problems import WAVE

from .helpers import close

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return [textwrap.dedent(code) for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]


def test_the_readme_examples_find_the_target():
    names, (one_call, loop, emulated) = {}, examples(PAGES[0])
    for code, result in ((one_call, "fit"), (loop, "fit"), (emulated, "fit")):
        exec(code, names)
        close(names[result].theta, WAVE.theta, atol=0.02)


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_the_docs_examples_run(page, tmp_path, monkeypatch):
    """Each page carries on from the README's first example, and must end with a result."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in [examples(PAGES[0])[0], *examples(page)]:
        exec(code, names)
    close(names["fit"].theta, WAVE.theta, atol=0.02)


@pytest.mark.parametrize("page", [*PAGES, *sorted((ROOT / "docs" / "cases").glob("*.md"))], ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(torchppk.__all__)

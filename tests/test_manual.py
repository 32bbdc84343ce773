"""The Python snippets of the README and the manual run, page by page, and print what is shown."""

import doctest
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from markdown.extensions.toc import slugify

import jaxslra

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
# A block of text right after a snippet is its output. In it, ... stands for anything.
SNIPPET = re.compile(r"^```python\n(.*?)^```\n(?:\n?```text\n(.*?)^```)?", re.S | re.M)
# This part of a printed fit depends on the processor.
ROUNDING = re.compile(r"stationarity \S+, \d+ iterations?")
SNIPPETS = {
    page.name: found
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (found := SNIPPET.findall(page.read_text("utf-8")))
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in SNIPPETS[page]:
        exec(compile(code, page, "exec"), names)
        printed = capsys.readouterr().out
        expected = ROUNDING.sub("...", shown)
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        assert not shown or doctest.OutputChecker().check_output(expected, printed, flags), printed
    plt.close("all")
    assert all(value.converged.any() for value in names.values() if isinstance(value, jaxslra.Fit))


@pytest.mark.quick
def test_every_tutorial_is_in_the_gallery_and_its_links_lead_somewhere():
    """MkDocs does not check the links of a notebook."""
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    for script in ROOT.glob("examples/tutorials/*.py"):
        assert f"(images/{script.stem}.png)](tutorials/{script.name})" in gallery
        for page, anchor in re.findall(r"\]\(\.\./\.\./(.+?)/#?(.*?)\)", script.read_text("utf-8")):
            text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
            headings = re.findall(r"^#+ (.*)", text, re.M)
            assert not anchor or anchor in [slugify(heading, "-") for heading in headings]


@pytest.mark.quick
def test_every_name_and_status_is_documented():
    api, trouble = (
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "troubleshooting.md")
    )
    assert set(re.findall(r"::: jaxslra\.(\w+)", api)) == set(jaxslra.__all__)
    assert all(f"`{status.name}`" in trouble for status in jaxslra.Status)

"""The Python snippets of the README and the manual run, page by page."""

import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxslra

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: found
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (found := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(SNIPPETS[page]), page, "exec"), names)
    plt.close("all")
    assert all(value.converged.any() for value in names.values() if isinstance(value, jaxslra.Fit))


@pytest.mark.quick
def test_every_name_and_status_is_documented():
    api, trouble = (
        (ROOT / "docs" / page).read_text("utf-8") for page in ("api.md", "troubleshooting.md")
    )
    assert set(re.findall(r"::: jaxslra\.(\w+)", api)) == set(jaxslra.__all__)
    assert all(f"`{status.name}`" in trouble for status in jaxslra.Status)

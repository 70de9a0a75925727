"""The manual builds without a warning, and its code runs.

A page's Python blocks run in order, in an empty folder. A block under a line
``<!-- not run: reason -->`` is only compiled.
"""

import functools
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import stancorr as sc

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run: .+ -->\n+)?```python\n((?s:.*?))^```$", re.M)
PAGES = {
    page.relative_to(ROOT).as_posix(): text
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(text := page.read_text(encoding="utf-8"))
}
SHORT = {"chains": 2, "tune": 10, "draws": 20, "cores": 1, "max_depth": 3}


def run(page, *, asserts=True):
    """The page's variables at its end. A traceback gives the line of the page."""
    text, variables = PAGES[page], {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        source = "\n" * text.count("\n", 0, block.start(2)) + block[2]
        code = compile(source, ROOT / page, "exec", optimize=0 if asserts else 1)
        if not block[1]:
            exec(code, variables)
    return variables


def shortened(sample):
    caps = {name: SHORT[name] for name in inspect.signature(sample).parameters if name in SHORT}

    @functools.wraps(sample)
    def short(*arguments, **options):
        return sample(*arguments, **options | caps)

    return short


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::stancorr.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_runs_with_short_chains(page, monkeypatch):
    for model in (getattr(sc, name) for name in sc.__all__ if name.endswith("Model")):
        for name in {"sample", "sample_prior", "sample_nuts"}.intersection(dir(model)):
            monkeypatch.setattr(model, name, shortened(getattr(model, name)))
    # What a page asserts holds for chains that have converged.
    assert len(run(page, asserts=False)) > 2


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def test_the_site_builds_with_a_reference_to_every_public_name(site):
    python = (site / "api.html").read_text(encoding="utf-8")
    for module in (sc, sc.priors, sc.simulate):
        for name in module.__all__:
            assert f'id="{module.__name__}.{name}"' in python
    assert 'id="stancorr.StudyModel.sample_nuts"' in python

    stan = (site / "stan-functions.html").read_text(encoding="utf-8")
    for file in sc.stan_path("lib").glob("*.stan"):
        for name in re.findall(r"^\w[^=(;]* (\w+)\(", file.read_text(encoding="utf-8"), re.M):
            assert f'<h4 id="{name}">' in stan
    assert "<strong>softness</strong>: logit of the blur" in stan

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    links = re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", readme)
    assert links
    for target, anchor in links:
        assert (ROOT / target).exists()
        if anchor:
            page = site / Path(target).relative_to("docs").with_suffix(".html")
            assert f'id="{anchor}"' in page.read_text(encoding="utf-8")

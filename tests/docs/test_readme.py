"""The demo, and the examples that use its files: the README's, and the first of each guide in the manual."""

import json
import os
import re
import shlex
import shutil
import warnings
from contextlib import chdir
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib import pyplot as plt

from mscapps.cli import main

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parents[2]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), flags=re.DOTALL)


README = (ROOT / "README.md").read_text(encoding="utf-8")
EXAMPLES = python_blocks("README.md")
SHELL = "".join(re.findall(r"```sh\n(.*?)```", README, flags=re.DOTALL))
COMMANDS = re.findall(r"^mscapps (.*)", SHELL, flags=re.MULTILINE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder that holds ``demo``. CI has just run the README's own demo command, and names its result."""
    folder = tmp_path_factory.mktemp("readme")
    if made := os.environ.get("MSCAPPS_DEMO"):
        shutil.copytree(made, folder / "demo")
    else:
        result = CliRunner().invoke(main, ["demo", "--out", str(folder / "demo")])
        assert result.exit_code == 0, result.output
    with chdir(folder):
        yield folder


def test_the_demo_recovers_its_simulations_and_says_what_they_are(folder):
    found = json.loads((folder / "demo/run.json").read_text())["summary"]
    assert found["tissue"]["adjusted_rand_index"] > 0.9
    assert found["brain"]["lowest_correlation"] > 0.85
    assert found["denoise"]["psnr_after"] > found["denoise"]["psnr_before"] + 7
    for part in ("tissue", "brain", "denoise"):
        report = (folder / "demo" / part / "report.html").read_text(encoding="utf-8")
        assert 'class="notice">Simulated' in report


def test_each_domain_has_an_example():
    assert [words.split()[0] for words in COMMANDS] == ["tissue", "brain", "denoise"]
    for call in ("tl.fit(", "BrainNetworks(", "tl.denoise(", "MSC("):
        assert call in "".join(EXAMPLES)


@pytest.mark.parametrize("words", COMMANDS)
def test_commands(folder, words):
    result = CliRunner().invoke(main, shlex.split(words))
    assert result.exit_code == 0, result.output
    assert "Warning" not in result.output
    assert (folder / words.split()[-1] / "report.html").is_file()


def run(*examples):
    """The names that the examples leave behind."""
    names = {}
    with warnings.catch_warnings():
        # They show their figures, and the tests have no screen.
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        for example in examples:
            exec(example, names)
    plt.close("all")
    return names


def test_python_examples(folder):
    names = run(*EXAMPLES)
    assert names["adata"].obs["msc_region"].nunique() == 5
    assert names["nets"].components_img_.shape[3] == 8
    assert names["clean"].shape == (256, 256)
    assert names["codes"].shape == (len(names["data"].X), names["model"].n_components_)


def test_the_first_result_for_tissue(folder):
    assert run(python_blocks("docs/tissue.md")[0])["adata"].obs["msc_region"].nunique() == 5


def test_the_first_result_for_brains(folder):
    assert run(python_blocks("docs/brain.md")[0])["nets"].components_img_.shape[3] == 8


def test_the_first_result_for_images(folder):
    assert run(python_blocks("docs/images.md")[0])["model"].sigma_ == pytest.approx(20, rel=0.15)


def test_the_examples_of_choosing_a_model(folder):
    names = run(*python_blocks("docs/choosing.md"))
    assert names["codes"].shape[1] == 5
    assert names["filled"].shape == names["held"].shape

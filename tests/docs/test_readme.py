"""The demo, and the README's examples, which use its files."""

import json
import os
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib import pyplot as plt

from mscapps.cli import main

pytestmark = pytest.mark.examples

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```python\n(.*?)```", README, flags=re.DOTALL)
COMMANDS = re.findall(r"^mscapps (.*)", README, flags=re.MULTILINE)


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


def test_python_examples(folder):
    names = {}
    for example in EXAMPLES:
        exec(example, names)
    plt.close("all")
    assert names["adata"].obs["msc_region"].nunique() == 5
    assert names["nets"].components_img_.shape[3] == 8
    assert names["clean"].shape == (256, 256)
    assert names["codes"].shape == (len(names["data"].X), names["model"].n_components_)

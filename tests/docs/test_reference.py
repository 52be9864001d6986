"""The reference pages against the code."""

import re
import runpy
from pathlib import Path

import pytest

from mscapps.cli import main

ROOT = Path(__file__).parents[2]


def test_the_api_page_is_current():
    script = runpy.run_path(str(ROOT / "docs/make_api.py"))
    is_current = script["PAGE"].read_text(encoding="utf-8") == script["reference"]()
    assert is_current, "A docstring or signature has changed. Run: python docs/make_api.py"


def test_the_commands_page_names_every_option_and_no_other():
    named = set(re.findall(r"--[a-z][a-z-]+", (ROOT / "docs/commands.md").read_text(encoding="utf-8")))
    real = {
        flag
        for command in main.commands.values()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    }
    assert named - {"--help"} == {flag for flag in real if flag.startswith("--")}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "data_manifests").glob("*.toml")))
def test_each_data_set_is_described(name):
    assert f"fetch_{name}(" in (ROOT / "docs/datasets.md").read_text(encoding="utf-8")

import html
import os
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from mscapps.report import figures, page

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("MSCAPPS_DATA")
    if not folder:
        pytest.skip("needs real data: set MSCAPPS_DATA to the folder that holds it")
    if not Path(folder).is_dir():
        pytest.fail(f"MSCAPPS_DATA={folder} is not a folder")
    return Path(folder)


@pytest.fixture
def reported(tmp_path, monkeypatch):
    """Run a function of `msc.report` without its figures, and return the methods paragraph and the page."""
    monkeypatch.setattr(page, "render", lambda draw, stem: figures.Embedded("", 1))

    def write(report, fitted, **options):
        report(fitted, tmp_path / "page.html", **options)
        text = (tmp_path / "page.html").read_text(encoding="utf-8")
        methods = html.unescape(re.search('<p class="methods">(.*)</p>', text)[1])
        cited = set(re.findall(r"([A-Z]\w+)(?: et al\.| and \w+)? (\d{4})\)", methods))
        assert cited == set(re.findall(r"<li>(\w+) .*?\((\d{4})\)\. ", text))
        return methods, text

    return write


@pytest.fixture(scope="session")
def planted():
    """Signals of two random unit atoms each, as Gaussian values or as counts, and the atoms."""

    def make(n, m=40, n_atoms=6, family="gaussian", seed=0):
        rng = np.random.default_rng(seed)
        atoms = rng.standard_normal((n_atoms, m))
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
        codes = np.zeros((n, n_atoms))
        support = np.argsort(rng.random((n, n_atoms)), axis=1)[:, :2]
        np.put_along_axis(codes, support, rng.uniform(4, 9, (n, 2)) * rng.choice([-1, 1], (n, 2)), axis=1)
        if family == "gaussian":
            return codes @ atoms + rng.standard_normal((n, m)), atoms
        return rng.poisson(np.exp(0.4 * codes @ atoms)).astype(float), atoms

    return make

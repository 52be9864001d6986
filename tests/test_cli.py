import re

import anndata as ad
from click.testing import CliRunner

from mscapps.cli import main


def test_the_demo_recovers_its_simulation(tmp_path):
    out = tmp_path / "new" / "demo"
    result = CliRunner().invoke(main, ["demo", "--out", str(out)])
    assert result.exit_code == 0, result.output
    assert float(re.search(r"Rand index (\d\.\d+)", result.output)[1]) > 0.9
    assert {"atoms.png", "atlas.png", "bic.png", "genes.tsv"} <= {path.name for path in out.iterdir()}
    assert "X_msc" in ad.read_h5ad(out / "simulated_section.h5ad").obsm
    assert [path.name for path in tmp_path.iterdir()] == ["new"]


def test_results_are_not_overwritten_unasked(tmp_path):
    (tmp_path / "atoms.png").write_text("mine")
    result = CliRunner().invoke(main, ["demo", "--out", str(tmp_path)])
    assert result.exit_code == 1
    assert "--overwrite" in result.output
    assert (tmp_path / "atoms.png").read_text() == "mine"

import json

from click.testing import CliRunner

from mscapps.cli import main


def test_the_demo_recovers_its_simulations_and_says_what_they_are(tmp_path):
    out = tmp_path / "new" / "demo"
    result = CliRunner().invoke(main, ["demo", "--out", str(out), "--quiet"])
    assert result.exit_code == 0, result.output
    found = json.loads((out / "run.json").read_text())["summary"]
    assert found["tissue"]["adjusted_rand_index"] > 0.9
    assert found["brain"]["lowest_correlation"] > 0.85
    assert found["denoise"]["psnr_after"] > found["denoise"]["psnr_before"] + 7
    assert f"Rand index {found['tissue']['adjusted_rand_index']:.2f}" in result.output
    for part in ("tissue", "brain", "denoise"):
        assert 'class="notice">Simulated' in (out / part / "report.html").read_text(encoding="utf-8")
    assert [path.name for path in tmp_path.iterdir()] == ["new"]

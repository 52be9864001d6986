import json
import os
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from scipy import sparse

import mscapps as msc
from mscapps.engine.em import EM
from mscapps.engine.learn import checkpoint

CASES = {
    "correlated, sampled": ("gaussian", {"correlation": "ar1", "sample_size": 60}),
    "restarts, shared search": ("gaussian", {"n_init": 2, "search": "shared", "sparsity": 2}),
    "counts": ("counts", {"family": "negative_binomial", "fit_intercept": True, "sparsity": 2, "tol": 1e-3}),
}


@pytest.fixture
def passes(monkeypatch):
    """Counts the passes over the data, and interrupts the one numbered `stop`."""
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
    expect, seen = EM._expect, {"count": 0, "stop": None}

    def counted(*args):
        seen["count"] += 1
        if seen["count"] == seen["stop"]:
            raise KeyboardInterrupt
        return expect(*args)

    monkeypatch.setattr(EM, "_expect", counted)
    return seen


@pytest.mark.parametrize("case", CASES)
def test_a_fit_stopped_again_and_again_resumes_to_the_same_answer(case, planted, passes, tmp_path):
    family, params = CASES[case]
    X = planted(500 if "sampled" in case else 120, 30, 4, family)[0].astype(np.float32)
    graph = sparse.eye_array(30, k=1) if family == "counts" else None
    whole = msc.MSC(4, random_state=1, **params).fit(X, graph=graph)
    needed, model, stops = passes["count"], msc.MSC(4, random_state=1, **params), 0
    passes["count"] = 0
    while not hasattr(model, "components_"):
        passes["stop"] = passes["count"] + needed // 6
        try:
            model.fit(X, graph=graph, checkpoint=tmp_path)
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 5
    assert passes["count"] == needed + stops
    for name in ("components_", "bic_", "objective_trace_", "effects_"):
        np.testing.assert_array_equal(getattr(model, name), getattr(whole, name))


def tissue_maps(**options):
    adata = msc.datasets.make_section(120, 50, n_regions=2, random_state=0)
    options["family"] = "negative_binomial"
    return msc.tl.fit(adata, 2, pool=2, tol=1e-3, progress=False, copy=True, **options).obsm["X_msc"]


def brain_maps(**options):
    brain = msc.datasets.make_brain(60, resolution=16, random_state=0)
    nets = msc.BrainNetworks(3, mask=brain.mask_img, progress=False, random_state=0)
    return nets.fit(brain.imgs, **options).components_


@pytest.mark.parametrize("maps", [tissue_maps, brain_maps])
def test_tissue_and_brain_fits_resume(maps, passes, tmp_path):
    whole, needed = maps(), passes["count"]
    passes.update(count=0, stop=needed // 2)
    with pytest.raises(KeyboardInterrupt):
        maps(checkpoint=tmp_path)
    np.testing.assert_array_equal(maps(checkpoint=tmp_path), whole)
    assert passes["count"] == needed + 1


def test_a_killed_process_resumes(planted, tmp_path):
    X, folder = planted(400)[0], tmp_path / "new" / "folder"
    np.save(tmp_path / "X.npy", X)
    script = "import sys, numpy, mscapps; mscapps.MSC(6, n_init=3, random_state=0).fit(numpy.load(sys.argv[1]), checkpoint=sys.argv[2])"  # noqa: E501
    whole = msc.MSC(6, n_init=3, random_state=0).fit(X)
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "X.npy", folder]) as process:
        while process.poll() is None and len(list(folder.glob("run-*"))) < 8:
            time.sleep(0.005)
        process.kill()
    assert os.name != "posix" or process.returncode == -signal.SIGKILL
    (folder / ".half.run-0099.checkpoint").write_bytes(b"PK")
    resumed = msc.MSC(6, n_init=3, random_state=0, n_jobs=1).fit(X, checkpoint=folder)
    np.testing.assert_array_equal(resumed.components_, whole.components_)
    assert not list(folder.glob(".*"))


@pytest.fixture
def finished(planted, tmp_path):
    X = planted(150, 30, 3)[0]
    return X, msc.MSC(3, sample_size=80).fit(X, checkpoint=tmp_path), tmp_path


def test_a_fit_without_a_seed_resumes_with_its_own_random_numbers(finished, passes):
    X, first, folder = finished
    again = msc.MSC(3, sample_size=80).fit(X, checkpoint=folder)
    np.testing.assert_array_equal(again.components_, first.components_)
    assert passes["count"] == 0


def test_the_checkpoint_of_another_fit_is_refused_and_kept(finished):
    X, _, folder = finished
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    changed = X.copy()
    changed[7, 3] += 1
    for data, params, arguments, named in (
        (changed, {}, {}, "X"),
        (X[::-1], {}, {}, "X"),
        (X[:-1], {}, {}, "X"),
        (X, {"tol": 0.1}, {}, "tol"),
        (X, {}, {"offset": 1.0}, "offset"),
        (X, {}, {"coords": np.arange(30) * 2}, "coords"),
    ):
        with pytest.raises(ValueError, match=f"different {named}\\. Give another folder"):
            msc.MSC(3, sample_size=80, **params).fit(data, checkpoint=folder, **arguments)
    assert before == {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_damaged_record_is_named_and_can_be_deleted(finished):
    X, first, folder = finished
    damaged = folder / "run-0003.checkpoint"
    damaged.write_bytes(damaged.read_bytes()[:200])
    with pytest.raises(ValueError, match=r"run-0003.* damaged.*delete it"):
        msc.MSC(3, sample_size=80).fit(X, checkpoint=folder)
    damaged.unlink()
    again = msc.MSC(3, sample_size=80).fit(X, checkpoint=folder)
    np.testing.assert_array_equal(again.components_, first.components_)


def test_a_newer_format_and_a_file_are_refused(finished):
    X, _, folder = finished
    with zipfile.ZipFile(folder / "fit.checkpoint") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    header["contents"]["version"] += 1
    with zipfile.ZipFile(folder / "fit.checkpoint", "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    with pytest.raises(ValueError, match="Upgrade"):
        msc.MSC(3, sample_size=80).fit(X, checkpoint=folder)
    with pytest.raises(NotADirectoryError, match="Give a folder"):
        msc.MSC(3).fit(X, checkpoint=folder / "fit.checkpoint")


@pytest.mark.parametrize("baseline", ["constant", "shared pattern", "covariate", "offset", "tiny scale"])
def test_other_signals_are_refused_on_any_baseline_and_rounded_ones_are_not(
    baseline, planted, passes, tmp_path
):
    rng = np.random.default_rng(0)
    pattern, large = rng.standard_normal(30), 1e7 * rng.standard_normal((80, 30))
    change, given = {
        "constant": (lambda X: X + 1e9, {}),
        "shared pattern": (lambda X: X + 1e7 * pattern, {}),
        "covariate": (lambda X: X + large[:, :1] * pattern, {"covariates": pattern}),
        "offset": (lambda X: X + large, {"offset": large}),
        "tiny scale": (lambda X: X * 1e-30, {}),
    }[baseline]
    first, other = (planted(80, 30, 3, seed=seed)[0] for seed in (1, 2))
    model = msc.MSC(3, sparsity=1, fit_intercept=True, tol=0.1, random_state=0)
    model.fit(change(first), checkpoint=tmp_path, **given)
    with pytest.raises(ValueError, match="different X"):
        model.fit(change(other), checkpoint=tmp_path, **given)
    passes["count"] = 0
    model.fit(change(first * (1 + 1e-7 * rng.standard_normal(first.shape))), checkpoint=tmp_path, **given)
    assert passes["count"] == 0


def test_other_coords_far_from_the_origin_are_refused(planted, tmp_path):
    X, model = planted(80, 30, 3)[0], msc.MSC(3, sparsity=1, correlation="ar1", tol=0.1)
    model.fit(X, coords=1e9 + np.arange(30), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different coords"):
        model.fit(X, coords=1e9 + np.arange(30) ** 2, checkpoint=tmp_path)

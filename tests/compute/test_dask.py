"""On a real cluster: two worker processes on the loopback interface."""

import os
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import sparse

import mscapps as msc
from mscapps.engine.em import EM

da = pytest.importorskip("dask.array", reason="the dask extra is not installed")
distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")
MEMORY_LIMIT = 700e6
SETTINGS = {"sparsity": 2, "correlation": "ar1", "sample_size": 300, "tol": 1e-4, "random_state": 0}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            # Any free port: even without a dashboard, the scheduler would take a fixed one.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=MEMORY_LIMIT,
            local_directory=tmp_path_factory.mktemp("spill"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def local(planted):
    X = planted(2500)[0]
    return X, msc.MSC(6, **SETTINGS).fit(X)


@pytest.mark.parametrize("chunks", [(700, 40), ((1, 2000, 499), (13, 27))])
def test_the_atoms_and_codes_are_those_of_the_local_fit(client, local, chunks):
    X, expected = local
    chunked = da.from_array(X, chunks)
    model = msc.MSC(6, **SETTINGS).fit(chunked)
    np.testing.assert_allclose(model.components_, expected.components_, atol=1e-8)
    np.testing.assert_allclose(model.noise_variance_, expected.noise_variance_, rtol=1e-8)
    codes = model.transform(chunked)
    assert isinstance(codes, da.Array)
    np.testing.assert_allclose(codes.compute(), expected.transform(X), atol=1e-7)
    assert model.score(chunked) == pytest.approx(expected.score(X))


def test_sparse_counts_with_offsets_and_restarts_need_no_cluster(planted):
    X = sparse.csr_matrix(planted(300, 30, 3, "counts")[0].astype(int))
    offset = np.random.default_rng(0).normal(0, 0.1, (300, 1))
    model = msc.MSC(3, family="poisson", sparsity=2, n_init=2, tol=1e-3, random_state=0)
    expected = model.fit_transform(X, offset=offset)
    with da.core.config.set(scheduler="threads"):
        codes = model.fit_transform(da.from_array(X, (70, 11), asarray=False), offset=offset).compute()
    np.testing.assert_allclose(codes, expected, atol=1e-6)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_worker_changes_nothing(client, local, monkeypatch):
    (X, expected), expect, before = local, EM._expect, set(client.run(os.getpid).values())

    def with_a_death(em, *args):
        if em.n_iter == 12:
            # The one that holds the most of the sample.
            held = client.has_what()
            victim = max(held, key=lambda worker: len(held[worker]))
            os.kill(client.run(os.getpid)[victim], signal.SIGKILL)
        return expect(em, *args)

    monkeypatch.setattr(EM, "_expect", with_a_death)
    model = msc.MSC(6, **SETTINGS).fit(da.from_array(X, (300, 40)))
    np.testing.assert_allclose(model.components_, expected.components_, atol=1e-8)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before


def test_data_larger_than_the_workers_memory_is_fitted_from_zarr(client, planted, tmp_path):
    zarr = pytest.importorskip("zarr")
    block, atoms = planted(1000, 2000, 4)
    # Bytes are quick to write and read, and the fit holds them as doubles.
    block = np.round(block + 3 * (block @ atoms.T) @ atoms).astype(np.int8)
    stored = zarr.open_array(
        tmp_path / "X.zarr", mode="w", shape=(88_000, 2000), chunks=block.shape, dtype=block.dtype
    )
    stored[:] = np.tile(block, (88, 1))
    X, before = da.from_zarr(tmp_path / "X.zarr").astype(float), client.run(os.getpid)
    assert X.nbytes > 2 * MEMORY_LIMIT
    model = msc.MSC(4, sparsity=2, sample_size=300, tol=1e-3, random_state=0).fit(X)
    assert np.abs(model.components_ @ atoms.T).max(axis=0).min() > 0.95
    assert client.run(os.getpid) == before


@pytest.mark.parametrize(("dense", "pool"), [(False, 1), (True, 2)])
def test_a_dask_backed_anndata_gives_the_local_maps(client, dense, pool):
    adata = msc.datasets.make_section(150, 300, n_regions=2, n_sections=2, random_state=0)
    options = {"sparsity": 1, "n_top_genes": 280, "pool": pool, "tol": 1e-3, "progress": False}
    expected = msc.tl.fit(adata, 2, copy=True, **options)
    adata.X = da.from_array(adata.X.toarray() if dense else adata.X, (70, 110), asarray=False)
    msc.tl.fit(adata, 2, **options)
    assert isinstance(adata.X, da.Array)
    np.testing.assert_array_equal(adata.var["msc_used"], expected.var["msc_used"])
    for name in ("X_msc", "msc_expression"):
        np.testing.assert_allclose(adata.obsm[name], expected.obsm[name], atol=0.01)


def test_a_lazily_read_store_is_fitted_in_a_process_without_a_cluster(tmp_path):
    pytest.importorskip("xarray", reason="anndata's read_lazy needs it")
    script = """
import anndata, mscapps as msc
msc.datasets.make_section(100, 40, n_regions=2, n_sections=2, random_state=0).write_zarr("section.zarr")
adata = anndata.experimental.read_lazy("section.zarr")
msc.tl.fit(adata, 2, sparsity=1, tol=1e-2, progress=False)
msc.tl.regions(adata, 2)
print(adata.uns["msc"]["params"]["library_key"], adata.obs["msc_region"].nunique())
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["library_id", "2"], done.stderr


def test_normalised_values_in_a_dask_array_are_refused():
    adata = msc.datasets.make_section(60, 30, random_state=0)
    adata.X = da.log1p(da.from_array(adata.X.toarray(), (25, 30)))
    with da.core.config.set(scheduler="threads"), pytest.raises(ValueError, match="log-transformed"):
        msc.tl.fit(adata, 2)


def test_subjects_spread_over_a_client_give_the_local_networks(client, tmp_path, monkeypatch):
    brain = msc.datasets.make_brain(120, resolution=14, random_state=0)
    whole, paths = brain.imgs[0], [tmp_path / "first.nii.gz", tmp_path / "second.nii.gz"]
    nib.save(whole.slicer[..., :70], paths[0])
    nib.save(whole.slicer[..., 70:], paths[1])
    options = {"mask": brain.mask_img, "low_pass": 0.15, "omega": "shared", "sparsity": 2, "random_state": 0}
    censored = [np.arange(70) != 30, None]
    expected = msc.BrainNetworks(4, **options).fit(paths, sample_mask=censored)
    # The workers are other processes, so only a read in this one can fail.
    monkeypatch.setattr("mscapps.brain.prepare.runs.BoldRun.read", None)
    nets = msc.BrainNetworks(4, **options).fit(paths, sample_mask=censored, client=client)
    np.testing.assert_allclose(nets.components_, expected.components_, atol=1e-4)
    for found, wanted in zip(nets.time_courses_, expected.time_courses_, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    with pytest.raises(TypeError, match="Client"):
        nets.fit(paths, client="localhost")


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.array([[1.0, np.inf]] * 4), "infinity"), (np.ones(4), "matrix"), (np.ones((0, 3)), "at least one")],
)
def test_bad_arrays_get_clear_errors(values, message):
    with da.core.config.set(scheduler="threads"), pytest.raises(ValueError, match=message):
        msc.MSC(1).fit(da.from_array(values))

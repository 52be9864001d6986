import os
import sys
import tracemalloc

import psutil
import pytest
from scipy import sparse

import mscapps as msc
from mscapps.compute import memory
from mscapps.messages import message_of, spelled


@pytest.mark.parametrize(
    ("shape", "params", "cause"),
    [
        ((20, 400_000), {"correlation": "gaussian"}, "correlation matrices.*'ar1'"),
        ((2000, 400_000), {"n_components": 1000, "family": "poisson"}, "pairs of atoms.*Lower n_components"),
    ],
)
def test_an_impossible_fit_is_refused_with_the_estimate(shape, params, cause):
    with pytest.raises(MemoryError, match=f"needs about [0-9,.]+ GB.*{cause}"):
        msc.MSC(**params).fit(sparse.eye_array(*shape, format="csr"))


def test_a_refusal_offers_only_the_remedies_that_an_interface_has():
    with pytest.raises(MemoryError) as refusal:
        msc.MSC(1000, family="poisson").fit(sparse.eye_array(2000, 400_000, format="csr"))
    text = spelled(message_of(refusal.value), lambda option: {"n_components": "-k"}.get(option.name))
    assert text.endswith("pairs of atoms at 400,000 positions. Lower -k.")


def test_memory_is_measured_without_the_calls_of_posix(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(memory.Path, "read_text", lambda path: "max")
    assert memory.memory_bytes() == psutil.virtual_memory().total


def test_codes_that_cannot_be_held_are_refused(planted, monkeypatch):
    X = planted(100)[0]
    model = msc.MSC(6, sparsity=2, random_state=0).fit(X)
    monkeypatch.setattr(memory, "memory_bytes", lambda: 10**6)
    with pytest.raises(MemoryError, match=r"100,000 × 6 codes.*batches"):
        model.transform(sparse.csr_array((100_000, 40)))


@pytest.mark.filterwarnings("ignore:EM did not converge")
@pytest.mark.parametrize(
    ("m", "params"), [(1200, {"correlation": "gaussian"}), (6000, {"family": "poisson", "n_components": 30})]
)
def test_the_estimate_is_of_the_size_of_what_is_used(m, params, planted, monkeypatch):
    X, estimates = planted(40, m, family=params.get("family", "gaussian"))[0], []
    monkeypatch.setattr(
        "mscapps.engine.problem.require", lambda task, needs: estimates.append(sum(n[0] for n in needs))
    )
    model = msc.MSC(sparsity=1, max_iter=2, n_jobs=1, random_state=0, **params)
    model.fit(X[:, :50])
    tracemalloc.start()
    try:
        model.fit(X)
        used = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.4 < estimates[-1] / used < 1.5

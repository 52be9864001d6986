"""The cache of compiled kernels, on a small package that has its own copy of jit.py."""

import gc
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mscapps
from mscapps.compute import jit
from mscapps.messages import listening, progress_bar

SOURCES = {
    "__init__": "",
    "constants": "import numpy as np\nBASE = 10\nOFFSET = 20\nTABLE = np.full(2000, 30)\nUNUSED = 0\n",
    "derived": "from toy.constants import BASE\nTWICE = 2 * BASE\n",
    "inner": """
from toy.jit import kernel

@kernel
def innermost(): return 40

@kernel
def middle(): return innermost()

@kernel
def with_default(x=50): return x
""",
    "outer": """
from toy import constants
from toy.constants import TABLE
from toy.derived import TWICE
from toy.inner import middle, with_default
from toy.jit import kernel, vector_exp

@kernel
def derived(): return TWICE

@kernel
def attribute(): return constants.OFFSET

@kernel
def array(): return TABLE[1000]

@kernel
def call(): return middle()

@kernel
def default(): return with_default()

@kernel
def overloaded(): return vector_exp(0.0)
""",
}
VALUES = {"derived": 20, "attribute": 20, "array": 30, "call": 40, "default": 50, "overloaded": 1}
SCRIPT = """
import json, sys
from toy import outer
exec(sys.argv[1])
kernels = {name: getattr(outer, name) for name in sys.argv[2:]}
values = {name: kernel() for name, kernel in kernels.items()}
print(json.dumps([values, [name for name, kernel in kernels.items() if kernel.compiled.stats.cache_misses]]))
"""


def run(package, after_import="", **variables):
    """Return each kernel's value in a new process, and the names of those that it had to compile."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | variables
    # Without -B, Python's own cache would hide an edit that keeps the size and the time.
    command = [sys.executable, "-B", "-c", SCRIPT, after_import, *VALUES]
    done = subprocess.run(command, cwd=package.parent, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return tuple(json.loads(done.stdout))


def edit(path, old, new):
    text, before = path.read_text(), path.stat()
    assert old in text
    path.write_text(text.replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    package = tmp_path_factory.mktemp("compiled") / "toy"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    for name, text in SOURCES.items():
        (package / f"{name}.py").write_text(text)
    assert run(package) == (VALUES, list(VALUES))
    return package


@pytest.fixture
def package(compiled, tmp_path):
    return shutil.copytree(compiled, tmp_path / "toy")


def test_edits_without_a_bearing_on_kernels_compile_nothing(package):
    edit(package / "constants.py", "UNUSED = 0", "UNUSED = 1")
    edit(package / "outer.py", "from toy import constants", "# A remark.\nfrom toy import constants")
    assert run(package) == (VALUES, [])


def test_edits_in_other_files_reach_the_kernels_and_replace_their_files(package):
    before = set(os.listdir(package / "__pycache__"))
    edit(package / "constants.py", "BASE = 10", "BASE = 11")
    edit(package / "constants.py", "OFFSET = 20", "OFFSET = 21")
    edit(package / "constants.py", "2000, 30)", "2000, 30); TABLE[1000] = 31")
    edit(package / "inner.py", "40", "41")
    edit(package / "inner.py", "50", "51")
    changed = {"derived": 22, "attribute": 21, "array": 31, "call": 41, "default": 51}
    assert run(package) == (VALUES | changed, list(changed))
    assert len(os.listdir(package / "__pycache__")) == len(before)


def test_an_edit_to_an_overload_reaches_its_callers(package):
    edit(package / "jit.py", "log2) * power", "log2) + power")
    assert run(package)[0] == VALUES | {"overloaded": 2}


def test_a_process_that_outlives_an_upgrade_leaves_no_old_kernel_behind(package):
    shutil.rmtree(package / "__pycache__")
    upgrade = f"open('toy/inner.py', 'w').write({SOURCES['inner'].replace('40', '41')!r})"
    assert run(package, upgrade)[0]["call"] == 40
    assert run(package)[0]["call"] == 41


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME places the user's cache on Linux only")
def test_kernels_run_where_no_folder_is_writable(package):
    # A file in the folder's place stops root too, which permissions do not.
    shutil.rmtree(blocked := package / "__pycache__")
    blocked.touch()
    for _ in range(2):
        assert run(package, XDG_CACHE_HOME=str(blocked)) == (VALUES, list(VALUES))


def test_compiling_is_announced_once_and_only_with_progress(monkeypatch, capsys):
    def compile_one():
        def function():
            return 1

        function.__module__ = jit.__name__
        return jit.kernel(function)()

    monkeypatch.setattr(jit._KernelCache, "_open", None)
    jit._announce_compiling_once.cache_clear()
    notice = "Compiling for this computer"
    with listening(print, progress=False), progress_bar("Fitting", "passes"):
        assert compile_one() == 1
    assert notice not in capsys.readouterr().err
    for shown, n_lines in ((False, 0), (True, 1), (True, 0)):
        with progress_bar("Fitting", "passes", shown):
            assert compile_one() == compile_one() == 1
        assert capsys.readouterr().err.count(notice) == n_lines
    assert gc.isenabled()


# Each changes numba's private parts before the package is imported, but leaves its compiler working.
OTHER_NUMBAS = {
    "the module is gone": "sys.modules['numba.core.caching'] = sys.modules['numba.core.options'] = None",
    "a class is gone": "del caching.IndexDataCacheFile",
    "the constructor differs": "caching.FunctionCache.__init__ = lambda self, function, more: None",
    "the index has moved": (
        "old = caching.FunctionCache.__init__\n"
        "def init(self, function): old(self, function); self._index = vars(self).pop('_cache_file')\n"
        "caching.FunctionCache.__init__ = init"
    ),
    "loading and saving differ": "caching.Cache.load_overload = caching.Cache.save_overload = lambda self: 0",
    "the dispatcher takes no cache": (
        "dispatcher.Dispatcher._cache = property(lambda self: caching.NullCache())\n"
        "dispatcher.Dispatcher.__setattr__ = lambda self, name, value: (\n"
        "    None if isinstance(value, caching.NullCache) else object.__setattr__(self, name, value))"
    ),
}


@pytest.mark.parametrize("change", OTHER_NUMBAS.values(), ids=OTHER_NUMBAS)
def test_kernels_run_uncached_where_numbas_cache_differs(package, change):
    edit(package / "inner.py", "40", "41")
    (package / "__init__.py").write_text(
        f"import sys\nfrom numba.core import caching, ccallback, dispatcher\n{change}\n"
    )
    assert run(package) == (VALUES | {"call": 41}, list(VALUES))


def test_a_damaged_cache_is_compiled_again(package):
    for path in (package / "__pycache__").glob("*.nbc"):
        path.write_bytes(b"damaged")
    assert run(package) == (VALUES, list(VALUES))
    assert run(package) == (VALUES, [])


SMALL_FITS = """
import numpy as np
import mscapps as msc

rng = np.random.default_rng(0)
signal = np.eye(2)[np.arange(24) % 2] @ rng.standard_normal((2, 12))
noisy, counts = 5 * signal + rng.standard_normal(signal.shape), rng.poisson(np.exp(1 + signal))
cases = [({"correlation": "ar1"}, noisy), ({"family": "negative_binomial"}, counts)]
codes = [msc.MSC(2, sparsity=1, tol=0.01, random_state=0, **params).fit_transform(X) for params, X in cases]
"""


def test_fits_run_without_compiling_and_give_the_same_codes():
    script = SMALL_FITS + "import numba; assert numba.config.DISABLE_JIT; print(np.array(codes).tolist())"
    command = [sys.executable, "-W", "error", "-c", script]
    done = subprocess.run(
        command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    exec(SMALL_FITS, compiled := {})
    assert np.count_nonzero(compiled["codes"]) == 48
    np.testing.assert_allclose(json.loads(done.stdout), compiled["codes"], rtol=1e-4)


def test_only_one_file_uses_numba():
    """A kernel or an overload declared elsewhere would escape the cache's watch."""
    sources = Path(mscapps.__file__).parent.rglob("*.py")
    users = [path for path in sources if re.search(rb"(?m)^\s*(from|import) numba\b", path.read_bytes())]
    assert users == [Path(jit.__file__)]

"""Model-based sparse coding on arrays. The domains use the engine through these names only.

A fit takes frozen settings and returns a value::

    problem = engine.Problem.of(engine.Settings(n_components=10), x)
    fitted = engine.fit(problem, engine.Climb())
    encoding = fitted.encode(fitted.read(new_x), n_supports=5)

"The paper" is Xing, Xie and Zhong, "Model-based Sparse Coding beyond Gaussian Independent Model" (arXiv
2108.09888). docs/method.md lists where the engine departs from it. The docstrings use these symbols:

    n, m, K, d   the numbers of signals, positions and atoms, and the most atoms that one signal may use
    D, dₖ        the K × m matrix of atoms, and its row k
    xᵢ, aᵢ       signal i, and its K coefficients (its codes)
    S, π(S)      a support, which is the set of atoms that a signal uses, and its prior probability
    wᵢ(S)        the posterior probability that signal i has the support S
    E[·]         the posterior expectation, over supports and coefficients
    η            the linear predictor, offset + covariate effects + aᵢᵀD
"""

from mscapps.engine.apply.encode import Encoding
from mscapps.engine.apply.new_positions import fit_atoms, fit_effects
from mscapps.engine.apply.predict import predictor
from mscapps.engine.checks import check_settings
from mscapps.engine.em import score_supports, update_tile, without_atoms
from mscapps.engine.families.additive import AdditivePoisson
from mscapps.engine.families.correlation import HIGHEST_INDEX, KERNEL_POWERS, LOWEST_INDEX, Correlation
from mscapps.engine.fitted import Fitted
from mscapps.engine.fitting import find_kernel, fit, fit_and_encode, fit_at_sparsity, fit_from, fit_roughly
from mscapps.engine.learn.checkpoint import Store
from mscapps.engine.learn.strategies import Climb, Narrow, SeparateFits, Strategy
from mscapps.engine.model import Fit, Model, from_arrays, in_standard_form, initial_model, to_arrays
from mscapps.engine.positions import Positions, check_positions, reduced_positions
from mscapps.engine.priors import NonNegative
from mscapps.engine.problem import Problem
from mscapps.engine.record import UNRECORDED_VERSION, FitRecord
from mscapps.engine.select.stability import STABLE
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, scatter
from mscapps.engine.supports.search import PerSignalSearch, SharedSearch

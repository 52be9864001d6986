"""Model-based sparse coding on arrays. The domains use the engine through these names only.

A fit takes frozen settings and returns a value::

    problem = engine.Problem.of(engine.Settings(n_components=10), x)
    fitted = engine.fit(problem, engine.Climb())
    encoding = fitted.encode(fitted.read(new_x), n_supports=5)
"""

from mscapps.engine.apply.encode import Encoding
from mscapps.engine.apply.new_positions import fit_atoms, fit_effects
from mscapps.engine.apply.predict import predictor
from mscapps.engine.checks import check_settings
from mscapps.engine.em import score_supports, update_tile, without_atoms
from mscapps.engine.families.correlation import HIGHEST_INDEX, KERNEL_POWERS, LOWEST_INDEX, Correlation
from mscapps.engine.fitted import Fitted
from mscapps.engine.fitting import find_kernel, fit, fit_and_encode, fit_at_sparsity, fit_roughly
from mscapps.engine.learn.checkpoint import Store
from mscapps.engine.learn.strategies import Climb, Narrow, SeparateFits, Strategy
from mscapps.engine.model import Fit, Model, from_arrays, in_standard_form, initial_model, to_arrays
from mscapps.engine.positions import Positions, check_positions, reduced_positions
from mscapps.engine.problem import Problem
from mscapps.engine.record import UNRECORDED_VERSION, FitRecord
from mscapps.engine.select.stability import STABLE
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import scatter

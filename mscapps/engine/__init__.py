"""Model-based sparse coding on arrays. Beside `MSC`, these names are all that the rest may use."""

from mscapps.engine.apply.encode import Encoding, encoder
from mscapps.engine.apply.new_positions import fit_atoms, fit_effects
from mscapps.engine.apply.predict import predictor
from mscapps.engine.em import score_supports, update_tile, without_atoms
from mscapps.engine.families.base import Settings
from mscapps.engine.families.correlation import HIGHEST_INDEX, KERNEL_POWERS, LOWEST_INDEX, Correlation
from mscapps.engine.learn.schedule import Schedule, fit_problem
from mscapps.engine.learn.session import start_em
from mscapps.engine.model import Fit, Model, from_arrays, in_standard_form, to_arrays
from mscapps.engine.positions import Positions, check_positions, reduced_positions
from mscapps.engine.problem import Problem
from mscapps.engine.record import UNRECORDED_VERSION, FitRecord
from mscapps.engine.select.auto import FINDINGS
from mscapps.engine.select.kernel import choose_kernel
from mscapps.engine.select.rough import rough_fit
from mscapps.engine.select.stability import STABLE
from mscapps.engine.settings import build_initial_model, check_settings
from mscapps.engine.supports.candidates import scatter

"""The noise models. The rest of the engine knows them only through `Family` and these tables."""

from collections.abc import Callable
from typing import Any

from mscapps.engine.families.additive import AdditivePoisson
from mscapps.engine.families.base import Family
from mscapps.engine.families.categorical import Categorical
from mscapps.engine.families.counts import Binomial, NegativeBinomial, Poisson
from mscapps.engine.families.gapped import GappedGaussian
from mscapps.engine.families.gaussian import Gaussian

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "categorical": Categorical,
    "additive_poisson": AdditivePoisson,
}
# These families need another class for signals with missing entries.
WITH_GAPS: dict[type[Family], Callable[[Any], Family]] = {Gaussian: GappedGaussian.like}

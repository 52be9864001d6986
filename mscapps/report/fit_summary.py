"""The part of a report that says how EM and BIC went."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mscapps.report.page import Plot, Section
from mscapps.report.phrases import counted


@dataclass(frozen=True)
class FitSummary:
    """`signal` and `atom` are the domain's words, such as "gene" and "programme"."""

    signal: str
    atom: str
    sparsity: int
    by_bic: bool
    bic: np.ndarray
    objective: np.ndarray
    converged: bool

    @property
    def facts(self) -> dict[str, str]:
        chooser = "by BIC" if self.by_bic else "as given"
        ending = "converged" if self.converged else "not converged"
        return {f"Most {self.atom}s per {self.signal}": f"{self.sparsity}, {chooser}", "EM": ending}

    @property
    def sentence(self) -> str:
        chooser = "chosen by the Bayesian information criterion" if self.by_bic else "set in advance"
        ending = (
            "run to convergence" if self.converged else "stopped at its iteration limit before converging"
        )
        return (
            f"Each {self.signal} could use at most {counted(self.sparsity, self.atom)}, a limit {chooser}. "
            f"The model was fitted by expectation-maximisation, {ending}."
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        tried = np.flatnonzero(np.isfinite(self.bic))
        return {"bic": pd.DataFrame({"sparsity": tried + 1, "bic": self.bic[tried]})}

    def section(self, draw_bic: Callable[..., Any]) -> Section:
        ending = "converged" if self.converged else "had not converged"
        text = f"The last run of EM {ending} after {counted(len(self.objective), 'iteration')}."
        if not np.isfinite(self.bic).any():
            return [f"The sparsity was given, so there is no BIC curve. {text}"]
        caption = (
            f"Left: BIC against the most {self.atom}s that a {self.signal} may use, with this fit ringed. "
            f"Right: the objective that EM raises. {text}"
        )
        return [Plot("bic", caption, partial(draw_bic, trace=True))]

"""The part of a report that says what the fit chose, how EM went, and which atoms can be trusted."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mscapps.engine import STABLE, FitRecord
from mscapps.figures import diagnostics
from mscapps.messages import counted
from mscapps.report.page import Plot, Section
from mscapps.report.phrases import EM, kernel_name, paragraph, when

_CRITERIA = {"marginal": "a BIC-type penalised marginal likelihood", "bic": "a BIC-type criterion"}


@dataclass(frozen=True)
class FitSummary:
    """Describes a fit of the engine for any report, in the words of its domain.

    `signal` and `atom` are those words, such as "gene" and "atom". `bic` has a value for each sparsity from
    1, which is not finite for those that were not tried. `selection` and `stability` are None unless the
    number of atoms was chosen or their stability was measured.
    """

    signal: str
    atom: str
    record: FitRecord
    bic: np.ndarray
    selection: Any
    stability: np.ndarray | None

    @property
    def facts(self) -> dict[str, str]:
        """The headline facts on stability, sparsity and convergence."""
        record = self.record
        if record.sparsity_set_by == "user":
            reason = "as given"
        elif len(record.sparsities_tried) == 1:
            reason = "the only value tried"
        elif record.sparsity_set_by == "criterion":
            reason = "by a BIC-type criterion"
        else:
            reason = f"the {record.sparsity_set_by} tried"
        facts = {}
        if self.stability is not None:
            facts[f"Stable {self.atom}s"] = self._stable_share
        facts[f"Most {self.atom}s per {self.signal}"] = f"{record.sparsity}, {reason}"
        facts["EM"] = "converged" if record.converged else "not converged"
        return facts

    @property
    def _stable_share(self) -> str:
        assert self.stability is not None
        return f"{np.sum(self.stability >= STABLE)} of {len(self.stability)}"

    @property
    def combination(self) -> str:
        """The phrase for how a signal combines the atoms."""
        return f"a sparse{when(self.record.positive_code, ', non-negative')} combination"

    def noise(self, where: str) -> str:
        """Describe the noise model. `where` says along what it may be correlated, as in "in time"."""
        record = self.record
        form = f"taken to be independent {where}"
        if record.correlation is not None:
            scope = {
                "user": "set in advance",
                "per_signal": f"estimated for each {self.signal}",
                "per_run": "estimated for each run",
            }.get(record.omega_set_by, f"estimated once for all {self._signals}")
            form = f"correlated {where} ({kernel_name(record.correlation)} kernel, its decay {scope})"
        chosen = when(record.correlation_chosen, " That form of noise was chosen from the data.")
        return f"Noise was {form}.{chosen}"

    @property
    def sentences(self) -> str:
        """The methods sentences on the number of atoms, the sparsity, EM and stability."""
        record = self.record
        ending = "converged after" if record.converged else "was stopped, before converging, after"
        limit = counted(record.sparsity, self.atom)
        return paragraph(
            self._n_components_sentence(),
            f"Each {self.signal} could use at most {limit}, {self._sparsity_clause()}.",
            f"The model was fitted by {EM}, whose last run {ending} {counted(record.n_iter, 'iteration')}.",
            when(record.given_start, f"Supplied {self.atom}s served as a start."),
            when((record.n_starts or 1) > 1, f"The best of {record.n_starts} starts was kept."),
            self._stability_sentence(),
        )

    @property
    def _signals(self) -> str:
        return "vertices" if self.signal == "vertex" else f"{self.signal}s"

    def _n_components_sentence(self) -> str:
        if self.selection is None:
            return ""
        tried = self.selection["n_components"]
        capped = when(self.record.n_components == max(tried), ", and is the highest tried")
        return (
            f"The number of {self.atom}s was chosen by the likelihood of held-out {self._signals}, among "
            f"values from {min(tried)} to {max(tried)}{capped}."
        )

    def _sparsity_clause(self) -> str:
        """Say how the sparsity was set, crediting the criterion only if it decided."""
        record, tried = self.record, self.record.sparsities_tried
        if record.sparsity_set_by == "user":
            return "a limit set in advance"
        if len(tried) == 1:
            return "the only limit that was tried"
        criterion = f"{_CRITERIA[record.criterion]} (after Schwarz 1978)"
        if record.n_compared and record.n_compared != record.n_signals:
            criterion += f" on {record.n_compared:,} random {self._signals}"
        if record.sparsity_set_by == "lowest":
            return f"the lowest limit allowed; raising it to {tried[1]} did not improve {criterion}"
        if record.sparsity_set_by == "highest":
            highest = f"the highest of the limits tried, from {tried[0]} up"
            return f"{highest}, at which {criterion} was still improving"
        return f"a limit chosen among {tried[0]} to {tried[-1]} by {criterion}"

    def _stability_sentence(self) -> str:
        if self.stability is None:
            return ""
        record = self.record
        refits = "refits to disjoint random sets of"
        if record.n_splits:
            refits = f"{counted(record.n_splits, 'pair')} of {refits} about {record.n_refitted:,}"
        return (
            f"In {refits} {self._signals}, {self._stable_share} {self.atom}s were stable (agreement of "
            f"at least {STABLE})."
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The curves from which the sparsity and the number of atoms were chosen, by file name."""
        tried = np.flatnonzero(np.isfinite(self.bic))
        tables = {"bic": pd.DataFrame({"sparsity": tried + 1, "bic": self.bic[tried]})}
        if self.selection is not None:
            tables["selection"] = pd.DataFrame(self.selection)[["n_components", "score", "standard_error"]]
        return tables

    def with_stability(self, atoms: pd.DataFrame) -> pd.DataFrame:
        """Insert the stability, if it was measured, as the second column of a table of the atoms."""
        if self.stability is not None:
            atoms.insert(1, "stability", self.stability)
        return atoms

    def section(self, fitted: Any, key: str = "msc") -> Section:
        """List the diagnostic figures of `fitted`, which is an estimator or an AnnData."""
        section: Section = []
        if self.selection is not None:
            caption = (
                f"How well each number of {self.atom}s predicts {self._signals} that were held out. The "
                "fewest that do as well as any are ringed."
            )
            section.append(Plot("selection", caption, partial(diagnostics.selection, fitted, key=key)))
        if self.stability is not None:
            caption = (
                f"How well each {self.atom} is found again in subsets of the {self._signals}. Be wary of "
                f"a grey one: it may be noise, be a part of another, or rest on few {self._signals}."
            )
            section.append(Plot("stability", caption, partial(diagnostics.stability, fitted, key=key)))
        ending = "converged" if self.record.converged else "had not converged"
        text = f"The last run of EM {ending} after {counted(self.record.n_iter, 'iteration')}."
        caption = (
            f"Left: the BIC-type criterion against the most {self.atom}s that a {self.signal} may use, with "
            f"this fit ringed. Right: the objective that EM raises. {text}"
        )
        if not np.isfinite(self.bic).any():
            return [*section, f"The sparsity was given, so there is no BIC curve. {text}"]
        return [*section, Plot("bic", caption, partial(diagnostics.bic, fitted, key=key, trace=True))]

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
    """`signal` and `atom` are the domain's words, such as "gene" and "atom"."""

    signal: str
    atom: str
    record: FitRecord
    bic: np.ndarray
    selection: Any
    stability: np.ndarray | None

    @property
    def facts(self) -> dict[str, str]:
        record = self.record
        if record.sparsity_set_by == "user":
            chooser = "as given"
        elif len(record.sparsities_tried) == 1:
            chooser = "the only value tried"
        elif record.sparsity_set_by == "criterion":
            chooser = "by a BIC-type criterion"
        else:
            chooser = f"the {record.sparsity_set_by} tried"
        facts = {}
        if self.stability is not None:
            facts[f"Stable {self.atom}s"] = self._n_stable
        facts[f"Most {self.atom}s per {self.signal}"] = f"{record.sparsity}, {chooser}"
        facts["EM"] = "converged" if record.converged else "not converged"
        return facts

    @property
    def _n_stable(self) -> str:
        assert self.stability is not None
        return f"{np.sum(self.stability >= STABLE)} of {len(self.stability)}"

    @property
    def combination(self) -> str:
        return f"a sparse{when(self.record.positive_code, ', non-negative')} combination"

    def noise(self, where: str) -> str:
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
        record = self.record
        ending = "converged after" if record.converged else "was stopped, before converging, after"
        return paragraph(
            self._size(),
            f"Each {self.signal} could use at most {counted(record.sparsity, self.atom)}, {self._limit()}.",
            f"The model was fitted by {EM}, whose last run {ending} {counted(record.n_iter, 'iteration')}.",
            when(record.given_start, f"Supplied {self.atom}s served as a start."),
            when((record.n_starts or 1) > 1, f"The best of {record.n_starts} starts was kept."),
            self._refits(),
        )

    @property
    def _signals(self) -> str:
        return "vertices" if self.signal == "vertex" else f"{self.signal}s"

    def _size(self) -> str:
        if self.selection is None:
            return ""
        tried = self.selection["n_components"]
        capped = when(self.record.n_components == max(tried), ", and is the highest tried")
        return (
            f"The number of {self.atom}s was chosen by the likelihood of held-out {self._signals}, among "
            f"values from {min(tried)} to {max(tried)}{capped}."
        )

    def _limit(self) -> str:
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

    def _refits(self) -> str:
        if self.stability is None:
            return ""
        record = self.record
        refits = "refits to disjoint random sets of"
        if record.n_splits:
            refits = f"{counted(record.n_splits, 'pair')} of {refits} about {record.n_refitted:,}"
        return (
            f"In {refits} {self._signals}, {self._n_stable} {self.atom}s were stable (agreement of at least "
            f"{STABLE})."
        )

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        tried = np.flatnonzero(np.isfinite(self.bic))
        tables = {"bic": pd.DataFrame({"sparsity": tried + 1, "bic": self.bic[tried]})}
        if self.selection is not None:
            tables["selection"] = pd.DataFrame(self.selection)[["n_components", "score", "standard_error"]]
        return tables

    def with_stability(self, atoms: pd.DataFrame) -> pd.DataFrame:
        """A table with a row for each atom, and their stability in its second column if that is known."""
        if self.stability is not None:
            atoms.insert(1, "stability", self.stability)
        return atoms

    def section(self, fitted: Any, key: str = "msc") -> Section:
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

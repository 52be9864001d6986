"""How a fit went, for any kind of data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData
from matplotlib.ticker import MaxNLocator

from mscapps.adapters.results import fit_record
from mscapps.pl.colours import distinct_colours
from mscapps.pl.output import Drawn, GivenAxes, Output, Save

if TYPE_CHECKING:
    from mscapps.model import MSC


def bic(
    fitted: "AnnData | MSC",
    *,
    key: str = "msc",
    trace: bool = False,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot BIC against the sparsity, and ring the sparsity of the fit.

    Parameters
    ----------
    fitted
        An AnnData fitted with `msc.tl.fit`, or a fitted `msc.MSC`.
    key
        The `key_added` of the fit, for an AnnData.
    trace
        Add a panel with the objective at each EM iteration.
    ax, show, save
        As in `atoms`.

    Returns
    -------
    The Axes, or a list of two with `trace`; None if the figure is shown.
    """
    output = Output("bic", ax=ax, show=show, save=save)
    path, sparsity, objective = _history(fitted, key)
    path = np.asarray(path, dtype=float)
    tried = np.flatnonzero(np.isfinite(path))
    if not len(tried):
        raise ValueError("This fit holds no BIC. Fit again with sparsity='bic'.")
    line, ring = distinct_colours(6)[[0, 5]]

    axes = output.panels([(0, 0), (0, 1)] if trace else [(0, 0)], (3.8, 2.9))
    axes[0].plot(tried + 1, path[tried], marker="o", color=line)
    if sparsity - 1 in tried:
        axes[0].plot(sparsity, path[sparsity - 1], "o", ms=13, mfc="none", mew=1.5, color=ring)
    axes[0].set_title(f"Fitted with d = {sparsity}", size="medium")
    axes[0].set(xlabel="Sparsity d (atoms per signal)", ylabel="BIC (lower is better)")
    axes[0].set_xlim(tried[0] + 0.6, tried[-1] + 1.4)
    axes[0].margins(y=0.12)
    if trace:
        axes[1].plot(np.arange(1, len(objective) + 1), objective, marker=".", ms=3, color=line)
        axes[1].set(xlabel="EM iteration", ylabel="Objective")
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        panel.ticklabel_format(axis="y", useOffset=False, useMathText=True)
        panel.spines[["top", "right"]].set_visible(False)
    return output.finish(axes)


def _history(fitted: Any, key: str) -> tuple[Any, int, Any]:
    if isinstance(fitted, AnnData):
        record = fit_record(fitted, key)
        return record["bic"], int(record["sparsity"]), record["objective"]
    if hasattr(fitted, "bic_"):
        return fitted.bic_, int(fitted.sparsity_), fitted.objective_trace_
    if hasattr(fitted, "fit"):
        raise ValueError(f"This {type(fitted).__name__} has no BIC yet. Call its fit method first.")
    raise TypeError(f"Expected a fitted AnnData or msc.MSC, not {type(fitted).__name__}.")

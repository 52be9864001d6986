"""Plot how a fit went, what it chose and which atoms can be trusted, for any kind of data."""

import math
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.ticker import MaxNLocator

from mscapps.engine import STABLE
from mscapps.figures.colours import BLUE, VERMILION
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.messages import InputError, InputTypeError
from mscapps.storage.anndata_record import fit_record

_MAX_TICK_LABELS = 20
_RING_STYLE: dict[str, Any] = {"marker": "o", "ms": 13, "mfc": "none", "mew": 1.5, "color": VERMILION}


def bic(
    fitted: Any,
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
    fitted : AnnData or estimator
        An AnnData fitted with `mscapps.tl.fit`, or a fitted `mscapps.MSC`.
    key : str
        The `key_added` of the fit, for an AnnData.
    trace : bool
        Add a panel with the objective at each EM iteration.
    ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes, list of Axes or None
        A list of two with `trace`; None if the figure is shown.
    """
    output = Output("bic", ax=ax, show=show, save=save)
    curve, sparsity, objective = _bic_and_objective(fitted, key)
    curve = np.asarray(curve, dtype=float)
    tried = np.flatnonzero(np.isfinite(curve))
    if not len(tried):
        raise InputError("This fit holds no BIC. Fit again with sparsity='bic'.")

    axes = output.panels([(0, 0), (0, 1)] if trace else [(0, 0)], (3.8, 2.9))
    axes[0].plot(tried + 1, curve[tried], marker="o", color=BLUE)
    if sparsity - 1 in tried:
        axes[0].plot(sparsity, curve[sparsity - 1], **_RING_STYLE)
    axes[0].set_title(f"Fitted with d = {sparsity}", size="medium")
    axes[0].set(xlabel="Sparsity d (atoms per signal)", ylabel="BIC (lower is better)")
    axes[0].set_xlim(tried[0] + 0.6, tried[-1] + 1.4)
    axes[0].margins(y=0.12)
    if trace:
        axes[1].plot(np.arange(1, len(objective) + 1), objective, marker=".", ms=3, color=BLUE)
        axes[1].set(xlabel="EM iteration", ylabel="Objective")
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        panel.ticklabel_format(axis="y", useOffset=False, useMathText=True)
        panel.spines[["top", "right"]].set_visible(False)
    return output.finish(axes)


def _bic_and_objective(fitted: Any, key: str) -> tuple[Any, int, Any]:
    """Return a fit's BIC at each sparsity, its sparsity, and its objective at each iteration."""
    if isinstance(fitted, AnnData):
        record = fit_record(fitted, key)
        return record["bic"], int(record["sparsity"]), record["objective"]
    if hasattr(fitted, "bic_"):
        return fitted.bic_, int(fitted.sparsity_), fitted.objective_trace_
    if hasattr(fitted, "fit"):
        raise InputError(f"This {type(fitted).__name__} has no BIC yet. Call its fit method first.")
    raise InputTypeError(f"Expected a fitted AnnData or msc.MSC, not {type(fitted).__name__}.")


def selection(
    fitted: Any,
    *,
    key: str = "msc",
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot held-out likelihood against the number of atoms, and ring the number that was chosen.

    Bars are standard errors of the difference from the best.

    Parameters
    ----------
    fitted : AnnData or estimator
        An AnnData, `mscapps.MSC` or `mscapps.BrainNetworks` that was fitted with ``n_components="auto"``.
    key : str
        The `key_added` of the fit, for an AnnData.
    ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes or None
        None if the figure is shown.
    """
    output = Output("selection", ax=ax, show=show, save=save)
    curve = _optional_result(fitted, key, "selection", "n_components='auto'")
    chosen = int(_optional_result(fitted, key, "n_components", "n_components='auto'"))
    sizes, score = np.asarray(curve["n_components"]), np.asarray(curve["score"])

    (axes,) = output.panels([(0, 0)], (4.4, 3.0))
    axes.axhline(0, color="0.8", lw=0.8)
    axes.errorbar(sizes, score, curve["standard_error"], marker="o", ms=4, color=BLUE, elinewidth=0.8)
    axes.plot(chosen, score[sizes == chosen][0], **_RING_STYLE)
    axes.set_title(f"Fitted with K = {chosen}", size="medium")
    axes.set(xlabel="Number of atoms K", ylabel="Held-out log-likelihood\nper signal, less the best")
    axes.margins(0.06, 0.1)
    axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    return output.finish([axes])


def stability(
    fitted: Any,
    *,
    key: str = "msc",
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot how well each atom is found again in halves of the signals. Stable atoms are in colour.

    Parameters
    ----------
    fitted : AnnData or estimator
        An AnnData, `mscapps.MSC` or `mscapps.BrainNetworks` that was fitted with ``stability=True``.
    key : str
        The `key_added` of the fit, for an AnnData.
    ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes or None
        None if the figure is shown.
    """
    output = Output("stability", ax=ax, show=show, save=save)
    values = np.asarray(_optional_result(fitted, key, "stability", "stability=True"))
    atoms = np.arange(len(values))
    stable = values >= STABLE
    noun = "network" if hasattr(fitted, "components_img_") else "atom"

    (axes,) = output.panels([(0, 0)], (float(np.clip(1 + 0.22 * len(values), 3.8, 10)), 2.9))
    axes.bar(atoms[stable], values[stable], color=BLUE)
    axes.bar(atoms[~stable], values[~stable], color="0.72")
    axes.axhline(STABLE, color="0.2", lw=0.8, ls="--")
    axes.set_title(f"Stable {noun}s: {stable.sum()} of {len(values)}", size="medium")
    axes.set(xlabel=noun.capitalize(), ylabel="Stability", ylim=(0, 1), xlim=(-0.7, len(values) - 0.3))
    axes.set_xticks(atoms[:: math.ceil(len(values) / _MAX_TICK_LABELS)])
    axes.tick_params(axis="x", labelsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    return output.finish([axes])


def _optional_result(fitted: Any, key: str, name: str, setting: str) -> Any:
    """Return a result that a fit has only if it was run with `setting`, or say to fit again with that."""
    if isinstance(fitted, AnnData):
        found = fit_record(fitted, key).get(name)
    elif hasattr(fitted, f"{name}_"):
        found = getattr(fitted, f"{name}_")
    elif hasattr(fitted, "stability"):
        raise InputError(f"This {type(fitted).__name__} is not fitted yet. Call its fit method first.")
    else:
        raise InputTypeError(
            f"Expected a fitted AnnData, msc.MSC or msc.BrainNetworks, not {type(fitted).__name__}."
        )
    if found is None:
        raise InputError(f"This fit holds no {name}. Fit again with {setting}.")
    return found

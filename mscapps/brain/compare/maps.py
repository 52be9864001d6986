"""Test subjects' maps at every voxel, vertex or region."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from mscapps.arguments import FLAG, check_arguments
from mscapps.brain.compare.arguments import Names, checked_generator, design_of, tested_labels
from mscapps.brain.compare.clusters import cluster_columns, find_clusters
from mscapps.brain.compare.design import Design
from mscapps.brain.compare.permutation import ComparisonRecord
from mscapps.brain.compare.statistics import Tests, corrected_p, max_t_test, warn_if_too_few
from mscapps.brain.compare.tfce import tfce_test
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.fit.subject_maps import map_subjects
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.opening import BoldRun, gather_runs
from mscapps.brain.results.fitted import chosen_networks
from mscapps.brain.results.map_files import write_maps
from mscapps.brain.spaces import Grid, Space
from mscapps.compute.threads import start_workers
from mscapps.messages import Advice, InputError, InputTypeError, counted, progress_bar, warn
from mscapps.text.tables import write_table

N_PERMUTATIONS = 5000


@dataclass(frozen=True, eq=False, repr=False)
class MapComparison:
    """The result of `mscapps.tl.compare_maps`: a map for each contrast and network, and a table of clusters.

    Attributes
    ----------
    maps : pandas.DataFrame
        A row for each map: its ``network`` and ``name``, its contrast as in `mscapps.tl.compare_groups`, and
        its least ``p_corrected``.
    clusters : pandas.DataFrame
        A row for each cluster with a corrected p of 0.05 or less, the strongest first: its ``map``, its
        ``size`` in voxels or vertices, the place of its peak with the ``effect`` and ``t`` there, and its
        least ``p_corrected``. Each region stands alone. Without a mesh, a row holds all such vertices of one
        sign in a structure.
    effect, t, p_corrected : ndarray of shape (maps, voxels in the mask)
        The adjusted difference in the units of the networks' maps, its t, and its two-sided p, corrected for
        the family-wise error over all maps. They are NaN where no test could be made.
    effect_img, t_img, logp_img : image
        The same in the format of the data, with p as -log10, so that 1.3 is 0.05. They hold 0 in place of
        NaN.
    tfce : bool
        Whether p is that of the threshold-free cluster enhancement of t.
    """

    maps: pd.DataFrame
    clusters: pd.DataFrame
    effect: np.ndarray
    t: np.ndarray
    p_corrected: np.ndarray
    tfce: bool
    _record: ComparisonRecord = field(kw_only=True)
    _space: Space = field(kw_only=True)
    _mask: np.ndarray = field(kw_only=True)

    def __repr__(self) -> str:
        return f"MapComparison({counted(len(self.maps), 'map')}, {counted(len(self.clusters), 'cluster')})"

    @property
    def effect_img(self) -> Any:
        return self._image(self.effect)

    @property
    def t_img(self) -> Any:
        return self._image(self.t)

    @property
    def logp_img(self) -> Any:
        return self._image(np.abs(np.log10(self.p_corrected)))

    def _image(self, rows: np.ndarray) -> Any:
        return self._space.spread(np.nan_to_num(rows).astype(np.float32), self._mask)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the three images and the two tables, under names that start with ``map_comparison``.

        Parameters
        ----------
        folder : path-like
            It is made if need be. Files of those names in it are replaced.
        """
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".mscapps-", dir=folder) as name:
            for kind in ("effect", "t", "logp"):
                stem = Path(name, f"map_comparison_{kind}")
                write_maps(getattr(self, f"{kind}_img"), self._space, stem, table_ending="_regions")
            write_table(self.maps.reset_index(), Path(name, "map_comparison.tsv"))
            write_table(self.clusters, Path(name, "map_comparison_clusters.tsv"))
            for path in list(Path(name).iterdir()):
                path.replace(folder / path.name)


def compare_maps(
    nets: BrainNetworks,
    imgs: Any,
    participants: Any = None,
    column: str | None = None,
    subjects: Any = None,
    *,
    confounds: Any = None,
    sample_mask: Any = None,
    within: Any = None,
    sessions: Any = None,
    terms: Names = (),
    covariates: Names = (),
    categorical: Names = (),
    continuous: Names = (),
    networks: Any = None,
    keep_artefacts: bool = False,
    tfce: bool | None = None,
    n_permutations: int = N_PERMUTATIONS,
    random_state: Any = 0,
    client: Any = None,
) -> MapComparison:
    """Test subjects' maps at every voxel, vertex or region: between groups, or within subjects, or both.

    The maps are those of ``nets.subject_maps`` before they are shrunk toward the group. Shrinking pulls short
    or noisy runs further, so groups could otherwise differ by their scans alone.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one. Its ``n_jobs`` and ``progress`` apply here too.
    imgs, confounds, sample_mask, client
        The runs, as in its ``fit``. They need not have been part of that.
    participants, column, subjects, within, sessions, terms, covariates, categorical, continuous
        The design, as in `mscapps.tl.compare_groups`. It is checked before any run is read.
    networks : int or list of int, optional
        The networks to test; by default all but the artefacts. Fewer need less correction, but they must be
        chosen before the results are seen.
    keep_artefacts : bool
        Test the artefacts by default too.
    tfce : bool, optional
        Test the threshold-free cluster enhancement of t, which finds weak and wide effects. This is the
        default for volumes, and only they can have it. Otherwise t itself is tested, by nilearn's
        ``permuted_ols``.
    n_permutations, random_state
        As in `mscapps.tl.compare_groups`.

    Returns
    -------
    MapComparison
        Maps of the effect, t and corrected p, and a table of clusters. `mscapps.pl.map_differences` draws it.
    """
    if not isinstance(nets, BrainNetworks):
        raise InputTypeError(f"Expected a fitted msc.BrainNetworks, not {type(nets).__name__}.")
    check_is_fitted(nets)
    check_arguments({"tfce": tfce}, tfce=FLAG)
    if tfce and not isinstance(nets._cleaner.space, Grid):
        raise InputError(f"TFCE needs volumes, not {nets._cleaner.space.unit}.", Advice("leave `tfce` out"))
    rng = checked_generator(n_permutations, random_state)
    if networks is None:
        networks = tested_labels(labels_of(nets), keep_artefacts).networks
    chosen = list(dict.fromkeys(chosen_networks(networks, len(nets.components_))))
    runs = gather_runs(imgs, confounds, sample_mask)
    design = design_of(
        len(runs), participants, column, subjects, within=within, sessions=sessions, terms=terms,
        covariates=covariates, categorical=categorical, continuous=continuous,
    )  # fmt: skip
    return run_map_tests(nets, runs, design, chosen, tfce, n_permutations, rng, client)


def run_map_tests(
    nets: BrainNetworks,
    runs: list[BoldRun],
    design: Design,
    networks: list[int],
    tfce: bool | None,
    n_permutations: int,
    random_state: Any,
    client: Any = None,
) -> MapComparison:
    """Map each sample of a design, and test the maps. They wait on disk, and are read network by network."""
    warn_if_too_few(n_permutations, len(design.contrasts))
    by_sample: dict[str, list[BoldRun]] = {label: [] for label in design.used_samples}
    for run, label in zip(runs, design.samples, strict=True):
        by_sample.get(label, []).append(run)
    found = map_subjects(nets._subject_model.unshrunk, list(by_sample.values()), client, nets.progress)
    with tempfile.TemporaryFile(prefix="mscapps-") as file:
        for maps in found:
            file.write(maps[networks].tobytes())
        file.flush()
        values = np.memmap(
            file, np.float32, "r", shape=(len(by_sample), len(networks), nets.components_.shape[1])
        )
        return compare_values(nets, values, design, networks, tfce, n_permutations, random_state)


def compare_values(
    nets: BrainNetworks,
    values: np.ndarray,
    design: Design,
    networks: list[int],
    tfce: bool | None,
    n_permutations: int,
    random_state: Any,
) -> MapComparison:
    """Test maps, given as samples × networks × voxels in the order of the design's `used_samples`."""
    space, mask = nets._cleaner.space, nets._cleaner.mask
    tfce = isinstance(space, Grid) if tfce is None else bool(tfce)
    rng, samples = checked_generator(n_permutations, random_state), pd.Index(design.used_samples)
    tests: list[Tests] = []
    p_values = []
    total = n_permutations * len(networks) * len(design.contrasts)
    with (
        start_workers(nets.n_jobs, None) as workers,
        progress_bar("Permuting", "maps", nets.progress, total) as bar,
    ):
        test: Callable[..., Tests] = partial(tfce_test, mask=mask, workers=workers) if tfce else max_t_test
        for contrast in design.contrasts:
            # All networks get the same permutations, so that the maximum can be taken across them.
            seed = rng.randint(2**31)
            found = [
                test(
                    contrast.combine(rows, samples),
                    contrast,
                    n_permutations,
                    np.random.RandomState(seed),
                    bar.update,
                )
                for rows in values.swapaxes(0, 1)
            ]
            maxima = np.max([each.null_maxima for each in found], axis=0)
            p_values += [corrected_p(each.statistic, maxima, len(design.contrasts)) for each in found]
            tests += found
    effect, t, p = (
        np.array([each.effect for each in tests]),
        np.array([each.t for each in tests]),
        np.array(p_values),
    )
    _report_untested(t, space.unit)
    names = labels_of(nets).names
    rows = [
        {"network": k, "name": names[k], **contrast.columns}
        for contrast in design.contrasts
        for k in networks
    ]
    clusters = [
        {"map": number} | row | cluster
        for number, row in enumerate(rows)
        for cluster in find_clusters(space, mask, effect[number], t[number], p[number])
    ]
    clusters.sort(key=lambda cluster: (cluster["p_corrected"], -abs(cluster["t"])))
    return MapComparison(
        pd.DataFrame(rows).assign(p_corrected=np.fmin.reduce(p, axis=1)).rename_axis("map"),
        pd.DataFrame(clusters, columns=["map", *rows[0], *cluster_columns(space)]),
        effect,
        t,
        p,
        tfce,
        _record=ComparisonRecord.of_design(design, int(np.isfinite(t).sum()), n_permutations),
        _space=space,
        _mask=mask,
    )


def _report_untested(t: np.ndarray, unit: str) -> None:
    untested = np.isnan(t)
    if untested.all():
        raise InputError("No map differs between subjects. Check that each has runs of its own.")
    if untested.any():
        warn(
            f"{untested.sum():,} of {t.size:,} tests were not made, in {unit} that a subject's runs lack or "
            "where a map does not vary."
        )

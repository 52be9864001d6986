"""fMRI networks, with the interface of nilearn's decompositions."""

import os
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mscapps.arguments import FLAG, check_arguments, numeric
from mscapps.brain.fit.artefacts import Evidence, evidence_of
from mscapps.brain.fit.cleaned_runs import without_artefacts
from mscapps.brain.fit.courses import time_courses, unmixing
from mscapps.brain.fit.fitting import fit_networks
from mscapps.brain.fit.from_nilearn import maps_masker, refuse_arguments
from mscapps.brain.fit.guides import GivenMaps
from mscapps.brain.fit.labels import Labels, checked_artefacts, checked_names, labels_of
from mscapps.brain.fit.maps import Maps
from mscapps.brain.fit.options import check_options, with_padding
from mscapps.brain.fit.prior import Prior
from mscapps.brain.fit.record import FittedRuns, stored_record
from mscapps.brain.fit.subject_maps import SubjectModel, map_subjects, runs_by_subject
from mscapps.brain.prepare.cleaning import Cleaner, Cleaning
from mscapps.brain.prepare.run_cache import open_run_cache
from mscapps.brain.prepare.runs import Runs
from mscapps.brain.prepare.series import CleanRun
from mscapps.brain.read.opening import gather_runs
from mscapps.brain.spaces import restore_space
from mscapps.engine import Fitted
from mscapps.messages import InputError, InputTypeError, note, with_progress
from mscapps.storage.archive import write_archive
from mscapps.storage.checkpoints import CheckpointFolder

T = TypeVar("T")
# These findings of the engine become attributes.
_FINDINGS = (
    "n_components", "selection", "correlation", "correlation_test", "stability", "stable", "sparsity", "bic",
    "converged", "objective_trace", "n_iter",
)  # fmt: skip


class BrainNetworks(BaseEstimator):
    """Find overlapping networks in fMRI: each voxel is a few time courses plus noise correlated in time.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks, K. "auto" takes the smallest K that predicts held-out parcels as well as any
        other does.
    max_components : int
        The most networks that "auto" tries.
    stability : bool or int
        Measure each network's stability, as in `mscapps.MSC`. Voxels are resampled in parcels, since
        neighbours share their noise.
    correlation : {"ar1", "exponential", "gaussian", "auto", None}
        How noise is correlated in time, as in `mscapps.MSC`. None is the paper's simple model.
    omega : {"per_signal", "shared"}
        Estimate the correlation for each voxel, or one for all. A reduced group is always fitted with one
        for each run, so there this affects only ``noise_correlation_img_``.
    n_reduced : "auto", int or None
        Several runs are reduced in time to this many principal components as they are read, so that memory
        does not grow with their number. "auto" is 64, or 4 for each network if that is more. None joins
        them whole, as a single run always is.
    sparsity : "bic" or int
        The most networks in one voxel, d, or "bic" to choose it as `mscapps.MSC` does.
    max_sparsity : int
        The highest d that BIC tries.
    positive_code : bool
        Keep maps non-negative, so that regions of opposite sign become separate networks.
    templates : image, path, list of them, or array of shape (T, voxels in the mask or regions), optional
        Known networks, as maps or as one image of labels, on any grid. Components 0 to T - 1 follow them in
        order and adapt to the data. The other components are free, and take the artefacts.
    template_names : list, path or dict, optional
        Their names, as in `mscapps.tl.match_networks`.
    dict_init : image, path, list of them, or array of shape (K, voxels in the mask), optional
        Maps to start from, on any grid. They are only a start: the fitted maps are sorted by strength.
    n_init : int
        The number of starts, of which the best is kept. More starts do not read the runs more often.
    max_iter : int
        The most iterations in one run of EM.
    tol : float
        EM stops when an iteration gains less than this for each voxel and volume.
    mask : path, image or nilearn masker, optional
        The mask, which is resampled to the data if need be. By default it is computed from the data. A masker
        brings its own cleaning and grid, and a parameter set here applies where the masker has its default.
    labels_img : path or image, optional
        For region time series, the atlas on which maps are drawn. Columns are matched to its labels by name,
        by number or in rising order.
    smoothing_fwhm : "auto", float or None
        The width of the smoothing kernel, in millimetres. "auto" is 4, as in nilearn's ``DictLearning``,
        except that regions, GIFTI and CIFTI are not smoothed.
    standardize : bool, "zscore_sample", "zscore" or "psc"
        Scale each voxel's series to unit variance, or with "psc" to percent signal change.
    standardize_confounds : bool
        Scale the confounds to unit variance before they are removed.
    detrend : bool
        Remove a linear trend from each run.
    low_pass, high_pass : float, optional
        The cutoffs of a Butterworth filter, in hertz. With ``high_pass``, each run is extended by its mirror
        image, so that its ends have no transients.
    t_r : float, optional
        Seconds between volumes; by default from each run's sidecar or header. Only filters need it.
    dtype : float32 or float64, optional
        The type of the maps and time courses; by default float32.
    target_affine, target_shape : array-like, optional
        The grid to resample volumes to, as in nilearn; by default that of the first run.
    mask_strategy : {"epi", "background", "whole-brain-template", "gm-template", "wm-template"}
        How nilearn computes a mask, if none is given.
    mask_args : dict, optional
        Further arguments for that computation.
    memory : path or joblib.Memory, optional
        Where nilearn's masker caches its work.
    memory_level : int
        How much it caches.
    n_jobs : int, optional
        The number of threads; by default one for each core. The result does not depend on it.
    verbose : int
        How much nilearn's masker prints.
    progress : bool
        Show progress bars once work has taken two seconds.
    random_state : int, RandomState or Generator, optional
        An integer gives the same result each time.
    **others
        Any other argument is refused. For those of ``DictLearning`` and ``CanICA``, such as ``alpha``, the
        error says what to use instead.

    Attributes
    ----------
    components_ : ndarray of shape (K, voxels in the mask)
        Each network's standard deviation in a voxel over that of the voxel's noise, strongest network first,
        after any that follow templates.
    names_ : list of str
        Each component's name; its template's, or else "network 0" and so on. Set the list, or change its
        entries.
    artefacts_ : ndarray of shape (K,)
        Whether each component is an artefact; `mscapps.tl.find_artefacts` gives the reasons. To overrule a
        verdict, set the array or change its entries.
    components_img_, mask_img_ : image
        The maps and the mask, in the format of the data, as are all images here.
    probability_img_, overlap_img_ : image
        The probability that a voxel takes part in each network, and the expected number it takes part in.
    noise_variance_img_, noise_correlation_img_ : image
        The variance of the noise in the cleaned data, and its correlation between successive modelled
        volumes.
    time_courses_ : list of ndarray of shape (time, K)
        What ``transform`` gives for the fitted runs.
    volumes_ : list of ndarray
        For each run, the indices of its kept volumes.
    t_r_, start_times_ : ndarray of shape (runs,)
        Each run's repetition time, or NaN, and the ``StartTime`` in its sidecar, or 0.
    region_names_ : list of str or None
        For region time series, the name of each column of ``components_``.
    masker_ : masker
        nilearn's fitted masker. Regions, GIFTI and CIFTI get a stand-in that has ``transform`` and
        ``inverse_transform``.
    maps_masker_ : NiftiMapsMasker or SurfaceMapsMasker
        Regresses images on the maps. As in nilearn it does not clean them, whereas ``transform`` does.
    n_excluded_ : int
        How many voxels were taken out of the mask for being constant or NaN.
    n_components_, n_elements_ : int
        The number of networks, under scikit-learn's name and under nilearn's.
    correlation_ : str or None
        The kernel of the noise correlation that was used.
    selection_, correlation_test_ : dict or None
        The evidence for an "auto" choice of K and of the kernel, as in `mscapps.MSC`.
    stability_, stable_ : ndarray of shape (K,) or None
        With ``stability``, how well each network is found again, and whether that is well enough.
    sparsity_ : int
        The most networks in one voxel, d, as given or as chosen by BIC.
    bic_ : ndarray
        The criterion at d = 1, 2, and so on; infinite where d was not tried.
    converged_ : bool
        Whether the last run of EM met ``tol``.
    n_iter_ : int
        The number of its iterations.
    objective_trace_ : ndarray
        The objective at each of them.

    Examples
    --------
    >>> import mscapps as msc
    >>> brain = msc.datasets.make_brain(resolution=8, random_state=0)
    >>> nets = msc.BrainNetworks(8, mask=brain.mask_img, random_state=0).fit(brain.imgs)
    >>> nets.transform(brain.imgs)[0].shape
    (200, 8)
    """

    n_components_: int
    correlation_: str | None
    selection_: dict[str, np.ndarray] | None
    stability_: np.ndarray | None
    sparsity_: int
    bic_: np.ndarray
    converged_: bool
    _record: dict[str, Any]
    _prior: Prior | None = None

    def __init__(
        self,
        n_components: int | str = 20,
        *,
        max_components: int = 64,
        stability: bool | int = False,
        correlation: str | None = "ar1",
        omega: str = "per_signal",
        n_reduced: int | str | None = "auto",
        sparsity: str | int = "bic",
        max_sparsity: int = 10,
        positive_code: bool = True,
        templates: Any = None,
        template_names: Any = None,
        dict_init: Any = None,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 3e-4,
        mask: Any = None,
        labels_img: Any = None,
        smoothing_fwhm: Any = "auto",
        standardize: bool | str | None = True,
        standardize_confounds: bool = True,
        detrend: bool = True,
        low_pass: float | None = None,
        high_pass: float | None = None,
        t_r: float | None = None,
        dtype: Any = None,
        target_affine: Any = None,
        target_shape: Any = None,
        mask_strategy: str = "epi",
        mask_args: dict[str, Any] | None = None,
        memory: Any = None,
        memory_level: int = 0,
        n_jobs: int | None = None,
        verbose: int = 0,
        progress: bool = True,
        random_state: Any = None,
        **others: Any,
    ) -> None:
        refuse_arguments(others, InputTypeError)
        if others:
            raise InputTypeError(f"BrainNetworks got an unexpected keyword argument {next(iter(others))!r}.")
        self.n_components = n_components
        self.max_components = max_components
        self.stability = stability
        self.correlation = correlation
        self.omega = omega
        self.n_reduced = n_reduced
        self.sparsity = sparsity
        self.max_sparsity = max_sparsity
        self.positive_code = positive_code
        self.templates = templates
        self.template_names = template_names
        self.dict_init = dict_init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.mask = mask
        self.labels_img = labels_img
        self.smoothing_fwhm = smoothing_fwhm
        self.standardize = standardize
        self.standardize_confounds = standardize_confounds
        self.detrend = detrend
        self.low_pass = low_pass
        self.high_pass = high_pass
        self.t_r = t_r
        self.dtype = dtype
        self.target_affine = target_affine
        self.target_shape = target_shape
        self.mask_strategy = mask_strategy
        self.mask_args = mask_args
        self.memory = memory
        self.memory_level = memory_level
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.progress = progress
        self.random_state = random_state

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as in scikit-learn, and return the estimator."""
        refuse_arguments(params, InputError)
        return super().set_params(**params)

    def fit(
        self,
        imgs: Any,
        y: Any = None,
        confounds: Any = None,
        *,
        sample_mask: Any = None,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Learn maps that all runs share. A fit that fails leaves the estimator as it was.

        Parameters
        ----------
        imgs : path, pattern, image, or a list of them
            Volumes, SurfaceImages, GIFTI or CIFTI dtseries. Single volumes form one run. Region time series
            are time × region arrays, DataFrames, text or npy files, or CIFTI ptseries.
        y : ignored
            Present for scikit-learn's pipelines.
        confounds : path, DataFrame or array for each run, optional
            Regressors to remove, with a row for every volume.
        sample_mask : array for each run, optional
            The volumes to keep, as indices or booleans; nilearn's ``load_confounds`` gives them.
        client : dask.distributed.Client, optional
            Its workers read, clean and reduce the runs. They must be able to open the paths.
        checkpoint : path-like, optional
            A folder in which to record progress, so that the same call resumes a fit that was stopped.
            Cleaned runs are kept there as far as there is room, and are not read again.

        Returns
        -------
        BrainNetworks
            This estimator, fitted.
        """
        options = check_options(self)
        store = CheckpointFolder.at(checkpoint)
        options = with_padding(options, store)
        given_maps = GivenMaps.read(self.dict_init, self.templates, self.template_names, options.settings)
        bold_runs = gather_runs(imgs, confounds, sample_mask)
        with open_run_cache(store.path if store else None) as cache:
            runs = Runs(bold_runs, self.progress, client=client, cache=cache, store=store)
            study = runs.survey(options.runs)
            guides = given_maps.placed(study.cleaner)
            found = fit_networks(options, runs, study, guides, store)
        # A single run is held in memory, and is freed here before the images are made.
        del runs
        maps = found.maps.astype(options.dtype)
        evidence = evidence_of(maps.components, found.time_courses, study, bold_runs)
        self._set_fit(found.fitted, study.cleaner, maps, FittedRuns.of(study, found, options.dtype))
        self._prior = found.prior
        self.n_excluded_ = study.n_excluded
        self._record = stored_record(options, study, found) | {"n_guided": len(guides.names)}
        self._evidence = evidence
        self.names_ = guides.names + self.names_[len(guides.names) :]
        self.artefacts_ = evidence.verdicts(len(maps.components), len(guides.names))
        maps.warn_if_empty()
        found.fitted.warn_of_limits()
        return self

    def _set_fit(self, fitted: Fitted, cleaner: Cleaner, maps: Maps, runs: FittedRuns) -> None:
        """Set the fitted attributes, after a fit or from a saved model."""
        self._fitted = fitted
        self._cleaner = cleaner
        self._maps = maps
        # The maps masker of an earlier fit may still be cached.
        self.__dict__.pop("maps_masker_", None)
        self.components_ = maps.components
        self._labels = Labels.blank(len(maps.components))
        self._evidence = Evidence()
        self.components_img_ = self._image(self.components_)
        self.masker_ = copy(cleaner.masker)
        self.mask_img_ = cleaner.masker.mask_img_
        self.time_courses_ = runs.time_courses
        self.volumes_ = runs.volumes
        self.t_r_ = runs.t_r
        self.start_times_ = runs.start_times
        self.region_names_ = getattr(cleaner.space, "names", None)
        # Used on its own, nilearn's masker does not read the repetition time from a header.
        cleaner.set_timing(self.masker_, self.t_r_[0], min(kept[-1] - kept[0] for kept in self.volumes_))
        for name in _FINDINGS:
            setattr(self, f"{name}_", getattr(fitted.findings, name))

    def transform(self, imgs: Any, confounds: Any = None, *, sample_mask: Any = None) -> list[np.ndarray]:
        """Clean runs as ``fit`` did, and regress each volume on the maps.

        Parameters
        ----------
        imgs, confounds, sample_mask
            As in ``fit``. The runs need not have been part of it.

        Returns
        -------
        list of ndarray of shape (time, K)
            One for each run, with a row for each kept volume.
        """
        check_is_fitted(self)
        regressed = self._map_runs(partial(time_courses, maps=self.components_), imgs, confounds, sample_mask)
        return [run.astype(self.components_.dtype) for run in regressed]

    def fit_transform(
        self, imgs: Any, y: Any = None, confounds: Any = None, **options: Any
    ) -> list[np.ndarray]:
        """Fit, and return the time courses of the same runs.

        Parameters
        ----------
        imgs, y, confounds
            As in ``fit``.
        **options
            Its other arguments.

        Returns
        -------
        list of ndarray of shape (time, K)
            As from ``transform``.
        """
        return [run.copy() for run in self.fit(imgs, y, confounds, **options).time_courses_]

    def inverse_transform(self, loadings: list[np.ndarray]) -> list[Any]:
        """Turn time courses into the image series that they stand for, on the scale of the cleaned data.

        Parameters
        ----------
        loadings : list of ndarray of shape (time, K)
            As ``transform`` returns them.

        Returns
        -------
        list of images
            In the format of the data. Regions give DataFrames, or CIFTI if they came as ptseries.
        """
        check_is_fitted(self)
        n_networks = len(self.components_)
        loadings = list(loadings)
        if any(np.ndim(run) != 2 or np.shape(run)[1] != n_networks for run in loadings):
            raise InputError(f"loadings must be a list of time × {n_networks} arrays, as transform returns.")
        runs = (numeric(run, "loadings", self.components_.dtype) for run in loadings)
        return [self._image(run @ self.components_, self.t_r_[0]) for run in runs]

    def clean(self, imgs: Any, confounds: Any = None, *, sample_mask: Any = None) -> list[Any]:
        """Remove the components that ``artefacts_`` flags, and keep the variance they share with networks.

        Each voxel's original series is regressed on the time courses of all components, and only the
        artefacts' part is subtracted. The run is not smoothed, filtered, scaled or resampled. Censored
        volumes, and voxels outside the mask, stay as they are.

        Parameters
        ----------
        imgs, confounds, sample_mask
            As in ``fit``. The runs need not have been part of it. Confounds serve only to find the time
            courses, and are not removed.

        Returns
        -------
        list of images or tables
            One for each run, with its own units, mean, header and format. Values are stored as floats.
        """
        check_is_fitted(self)
        runs = gather_runs(imgs, confounds, sample_mask)
        if not self.artefacts_.any():
            note("No component is flagged as an artefact, so nothing is removed.")
        return [
            without_artefacts(run, self._cleaner, self.components_, self.artefacts_)
            for run in with_progress(runs, "Removing artefacts", "runs", self.progress)
        ]

    def score(
        self,
        imgs: Any,
        y: Any = None,
        confounds: Any = None,
        per_component: bool = False,
        *,
        sample_mask: Any = None,
    ) -> Any:
        """Compute the share of the cleaned runs' variance that the maps explain.

        Parameters
        ----------
        imgs, y, confounds, sample_mask
            As in ``fit``. The runs need not have been part of it.
        per_component : bool
            Score each map alone.

        Returns
        -------
        float or ndarray of shape (K,)
            From 0 to 1.
        """
        check_is_fitted(self)
        check_arguments({"per_component": per_component}, per_component=FLAG)
        maps = self.components_.astype(np.float64)
        weights = np.hstack([unmixing(one[None]) for one in maps]) if per_component else unmixing(maps)
        explained = np.zeros(len(maps))
        total = 0.0
        for series in self._map_runs(lambda run: run.series, imgs, confounds, sample_mask):
            explained += np.sum((series @ weights) * (series @ maps.T), axis=0)
            total += np.einsum("tv,tv->", series, series, dtype=np.float64)
        return explained / total if per_component else float(explained.sum() / total)

    def subject_maps(
        self,
        imgs: Any,
        confounds: Any = None,
        *,
        sample_mask: Any = None,
        subjects: Any = None,
        return_std: bool = False,
        client: Any = None,
    ) -> Any:
        """Estimate each subject's own version of the maps, in the same order and units.

        The subject's time courses are regressed from the group's maps. Each voxel is then regressed on those
        time courses, under a prior whose mean and variance between people were learned from the fitted runs.

        Parameters
        ----------
        imgs, confounds, sample_mask, client
            As in ``fit``. The runs need not have been part of it.
        subjects : list, optional
            A label for each run; runs with the same label are pooled. By default each run stands alone.
        return_std : bool
            Also return the uncertainty of the maps.

        Returns
        -------
        maps : list of images
            One for each subject, in order of first appearance.
        std : list of images
            Only with ``return_std``: the posterior standard deviation of each value of the maps.
        """
        check_arguments({"return_std": return_std}, return_std=FLAG)
        pairs = self.iter_subject_maps(
            imgs, confounds, sample_mask=sample_mask, subjects=subjects, client=client
        )
        return tuple(map(list, zip(*pairs, strict=True))) if return_std else [maps for maps, _ in pairs]

    def iter_subject_maps(
        self,
        imgs: Any,
        confounds: Any = None,
        *,
        sample_mask: Any = None,
        subjects: Any = None,
        client: Any = None,
    ) -> Iterator[tuple[Any, Any]]:
        """Estimate subjects' maps one after another, so that memory does not grow with their number.

        Parameters
        ----------
        imgs, confounds, sample_mask, subjects, client
            As in ``subject_maps``.

        Returns
        -------
        iterator of pairs of images
            Each subject's maps and their posterior standard deviation.
        """
        check_is_fitted(self)
        runs = runs_by_subject(gather_runs(imgs, confounds, sample_mask), subjects)
        found = map_subjects(self._subject_model.posterior, runs, client, self.progress)
        return ((self._image(maps), self._image(std)) for maps, std in found)

    @property
    def _subject_model(self) -> SubjectModel:
        return SubjectModel(self._cleaner, self._maps, self._prior, self.n_jobs)

    @property
    def names_(self) -> list[str]:
        check_is_fitted(self)
        return self._labels.names

    @names_.setter
    def names_(self, names: Any) -> None:
        checked = checked_names(names, self.n_elements_)
        self._labels = replace(self._labels, names=checked)

    @property
    def artefacts_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._labels.artefacts

    @artefacts_.setter
    def artefacts_(self, flags: Any) -> None:
        checked = checked_artefacts(flags, self.n_elements_)
        self._labels = replace(self._labels, artefacts=checked)

    @cached_property
    def maps_masker_(self) -> Any:
        check_is_fitted(self)
        return maps_masker(self.components_img_, self.mask_img_, self._cleaner, self.dtype)

    @property
    def n_elements_(self) -> int:
        return len(self._map("components"))

    # These are built on demand, since at fine resolution an image is far larger than its voxels in the mask.
    @property
    def probability_img_(self) -> Any:
        return self._image(self._map("probability"))

    @property
    def overlap_img_(self) -> Any:
        return self._image(self._map("probability").sum(axis=0))

    @property
    def noise_variance_img_(self) -> Any:
        return self._image(self._map("noise_variance"))

    @property
    def noise_correlation_img_(self) -> Any:
        return self._image(self._map("noise_correlation"))

    def _map(self, name: str) -> np.ndarray:
        check_is_fitted(self)
        return getattr(self._maps, name)

    def _image(self, rows: np.ndarray, t_r: float | None = None) -> Any:
        return self._cleaner.space.spread(rows, self._cleaner.mask, t_r)

    def _map_runs(self, function: Callable[[CleanRun], T], *runs: Any) -> Iterator[T]:
        return Runs(gather_runs(*runs), self.progress, self._cleaner).map(function, "Cleaning")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the fit to one file, which `mscapps.load` opens. A save that fails leaves no partial file.

        Parameters
        ----------
        path : path-like
            The file to write. The loaded estimator has the fitted mask as its ``mask``, and no ``memory``,
            ``dict_init`` or ``templates``.
        """
        check_is_fitted(self)
        cleaner = self._cleaner
        params = self.get_params(deep=False)
        params |= {name: value for name, value in cleaner.cleaning.items() if name in params}
        params |= dict.fromkeys(["mask", "labels_img", "memory", "dict_init", "templates", "template_names"])
        params["dtype"] = None if self.dtype is None else self.components_.dtype.name
        params["random_state"] = self.random_state if isinstance(self.random_state, Integral) else None
        contents = {
            "params": params,
            "model": self._fitted.stored(),
            "space": cleaner.space.contents(),
            "mask": cleaner.mask,
            "cleaning": cleaner.cleaning,
            "maps": self._maps.stored(),
            "prior": self._prior and vars(self._prior),
            "runs": vars(FittedRuns(self.time_courses_, self.volumes_, self.t_r_, self.start_times_)),
            "n_excluded": self.n_excluded_,
            "record": self._record,
            "labels": vars(labels_of(self)),
            "evidence": vars(self._evidence),
        }
        write_archive(path, "BrainNetworks", contents, version=3)

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        nets = cls(**contents["params"])
        cleaner = Cleaner(
            restore_space(contents["space"]), contents["mask"], Cleaning(**contents["cleaning"])
        )
        runs = FittedRuns.restored(contents["runs"])
        nets._set_fit(Fitted.restored(contents["model"]), cleaner, Maps(**contents["maps"]), runs)
        nets.set_params(**cleaner.space.arguments(nets.mask_img_))
        nets._prior = Prior(**contents["prior"]) if contents.get("prior") else None
        nets.n_excluded_ = contents["n_excluded"]
        nets._record = contents.get("record", {"params": contents["params"]})
        # Files before version 3 have no labels.
        if "labels" in contents:
            nets._labels = Labels(**contents["labels"])
            nets._evidence = Evidence(**contents.get("evidence", {}))
        return nets

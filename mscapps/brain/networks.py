"""fMRI networks, with the interface of nilearn's decompositions."""

import os
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mscapps.brain.adapter import RunReader
from mscapps.brain.cleaning import BoldRun, Cleaner, gather_runs, per_run
from mscapps.brain.maps import engine_for, fit_maps, own_maps, unmixing
from mscapps.brain.options import changed_options, checked_options
from mscapps.brain.overview import overview
from mscapps.brain.spaces import restore_space
from mscapps.brain.survey import Study, survey_study
from mscapps.engine import FINDINGS, FLAG, check_arguments, numeric
from mscapps.estimator import MSC, warn_of_limits
from mscapps.storage.archive import write_archive
from mscapps.storage.checkpoints import check_checkpoint


class BrainNetworks(BaseEstimator):
    """Find overlapping networks in fMRI: each voxel is a few time courses plus noise correlated in time.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks, K. "auto" takes the fewest that predict held-out parcels as well as any.
    max_components, stability
        As in `MSC`. Voxels are resampled in parcels, since neighbours share their noise.
    correlation : {"ar1", "exponential", "gaussian", "auto", None}
        How noise is correlated in time, as in `MSC`. None is the paper's simple model.
    omega : {"per_signal", "shared"}
        Estimate the correlation for each voxel, or one for all.
    sparsity : "bic" or int
        The most networks in one voxel, d, or "bic" to choose it as `MSC` does.
    max_sparsity : int
        The highest d that BIC tries.
    positive_code : bool
        Keep maps non-negative, so that regions of opposite sign become separate networks.
    max_iter, tol
        When EM stops, as in `MSC`.
    mask : path, image or nilearn masker, optional
        Resampled to the data if need be; by default computed from them. A masker brings its own cleaning
        and grid; what is set here applies where the masker has its default.
    smoothing_fwhm : "auto", float or None
        In millimetres. "auto" is 4, as in DictLearning, and none for GIFTI and CIFTI, which have no mesh.
    standardize, standardize_confounds, detrend, low_pass, high_pass, dtype, target_affine, target_shape, \
mask_strategy, mask_args, memory, memory_level, verbose
        As in `nilearn.decomposition.DictLearning`.
    t_r : float, optional
        Seconds between volumes; by default from each run's header. Only filters need it.
    n_jobs, progress, random_state
        As in `MSC`.

    Attributes
    ----------
    components_ : ndarray of shape (K, voxels in the mask)
        Each network's standard deviation in a voxel over that of the voxel's noise, strongest network first.
    components_img_, mask_img_ : image
        The maps and the mask, in the format of the data, as are all images here.
    probability_img_, overlap_img_ : image
        The probability that a voxel takes part in each network, and the expected number it takes part in.
    noise_variance_img_, noise_correlation_img_ : image
        Of the cleaned data; the correlation is between successive modelled volumes.
    time_courses_ : list of ndarray of shape (time, K)
        What `transform` gives for the fitted runs.
    volumes_, t_r_ : list of ndarray, ndarray
        For each run, the indices of its kept volumes and its repetition time, or NaN.
    masker_ : masker
        nilearn's; for GIFTI and CIFTI, a stand-in with `transform` and `inverse_transform`.
    n_excluded_ : int
        How many voxels were taken out of the mask for being constant or NaN.
    n_components_, selection_, correlation_, correlation_test_, stability_, stable_
        As in `MSC`.
    sparsity_, bic_, converged_, n_iter_, objective_trace_
        As in `MSC`. `bic_` is infinite for levels that were not tried.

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
    _record: dict[str, Any]

    def __init__(
        self,
        n_components: int | str = 20,
        *,
        max_components: int = 64,
        stability: bool | int = False,
        correlation: str | None = "ar1",
        omega: str = "per_signal",
        sparsity: str | int = "bic",
        max_sparsity: int = 10,
        positive_code: bool = True,
        max_iter: int = 100,
        tol: float = 3e-4,
        mask: Any = None,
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
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
        self.stability = stability
        self.correlation = correlation
        self.omega = omega
        self.sparsity = sparsity
        self.max_sparsity = max_sparsity
        self.positive_code = positive_code
        self.max_iter = max_iter
        self.tol = tol
        self.mask = mask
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
            Volumes, SurfaceImages, GIFTI or CIFTI dtseries. Single volumes form one run.
        y : ignored
            Present for scikit-learn's pipelines.
        confounds : path, DataFrame or array for each run, optional
            Regressors to remove, with a row for every volume.
        sample_mask : array for each run, optional
            The volumes to keep, as indices or booleans; nilearn's `load_confounds` gives them.
        client : dask.distributed.Client, optional
            Its workers read, clean and hold the runs, and share the fit. They must be able to open the paths.
        checkpoint : path-like, optional
            A folder in which to record progress, so that the same call resumes a fit that was stopped.

        Returns
        -------
        self
        """
        changed = changed_options(self)
        options = checked_options(self.get_params(deep=False), changed)
        model, dtype = engine_for(options), _float_type(self.dtype)
        check_checkpoint(checkpoint)
        reader = _reader(gather_runs(imgs, confounds, sample_mask), self.progress, client)
        study = survey_study(reader.map(partial(overview, options=options), "Checking"), options, changed)
        with reader.joined(study) as joined:
            maps = fit_maps(model, joined, study.cleaner, checkpoint)
            courses = [run.astype(dtype) for run in joined.project(unmixing(maps["components"]))]
        # Frees the matrix before the images are made.
        del joined
        runs = {"time_courses": courses, "volumes": study.volumes, "t_r": study.t_r}
        self._adopt(
            model, study.cleaner, {name: m.astype(dtype, copy=False) for name, m in maps.items()}, runs
        )
        self.n_excluded_ = study.n_excluded
        applied = {
            name: study.cleaner.cleaning.get(name, options[name]) for name in self.get_params(deep=False)
        }
        self._record = {
            "params": {
                name: value for name, value in applied.items() if isinstance(value, str | Real | None)
            },
            "n_censored": study.n_censored,
            "n_confounds": list(study.n_confounds),
        }
        warn_of_limits(model)
        return self

    def _adopt(self, model: MSC, cleaner: Cleaner, maps: dict[str, np.ndarray], runs: dict[str, Any]) -> None:
        self._model, self._cleaner, self._maps = model, cleaner, maps
        self.components_, self.components_img_ = maps["components"], self._image(maps["components"])
        self.masker_, self.mask_img_ = cleaner.masker, cleaner.masker.mask_img_
        self.time_courses_, self.volumes_, self.t_r_ = runs["time_courses"], runs["volumes"], runs["t_r"]
        if self.t_r_[0] > 0:
            # The masker cannot read it from a header when it is used alone.
            self.masker_.t_r = float(self.t_r_[0])
        self.sparsity_, self.bic_, self.converged_ = model.sparsity_, model.bic_, model.converged_
        self.objective_trace_, self.n_iter_ = model.objective_trace_, len(model.objective_trace_)
        self.__dict__.update({f"{name}_": getattr(model, f"{name}_") for name in FINDINGS})

    def transform(self, imgs: Any, confounds: Any = None, *, sample_mask: Any = None) -> list[np.ndarray]:
        """Clean runs as `fit` did, and regress each volume on the maps. Arguments are as in `fit`.

        Returns
        -------
        list of ndarray of shape (time, K)
            One for each run, with a row for each kept volume.
        """
        check_is_fitted(self)
        weights, dtype = unmixing(self.components_), self.components_.dtype
        return [(series @ weights).astype(dtype) for series in self._cleaned(imgs, confounds, sample_mask)]

    def fit_transform(
        self, imgs: Any, y: Any = None, confounds: Any = None, **options: Any
    ) -> list[np.ndarray]:
        """Call `fit` with these arguments, and return the time courses of the same runs."""
        return [run.copy() for run in self.fit(imgs, y, confounds, **options).time_courses_]

    def inverse_transform(self, loadings: list[np.ndarray]) -> list[Any]:
        """The image series that each array of time courses stands for, on the scale of the cleaned data."""
        check_is_fitted(self)
        n_networks, space, mask = len(self.components_), self._cleaner.space, self._cleaner.mask
        loadings = list(loadings)
        if any(np.ndim(run) != 2 or np.shape(run)[1] != n_networks for run in loadings):
            raise ValueError(f"loadings must be a list of time × {n_networks} arrays, as transform returns.")
        runs = (numeric(run, "loadings", self.components_.dtype) for run in loadings)
        return [space.spread(run @ self.components_, mask, self.t_r_[0]) for run in runs]

    def score(
        self,
        imgs: Any,
        y: Any = None,
        confounds: Any = None,
        per_component: bool = False,
        *,
        sample_mask: Any = None,
    ) -> Any:
        """The share of the cleaned runs' variance that the maps explain: together, or each map alone."""
        check_is_fitted(self)
        check_arguments({"per_component": per_component}, per_component=FLAG)
        maps = self.components_.astype(np.float64)
        weights = maps.T / np.maximum(np.sum(maps**2, axis=1), 1e-300) if per_component else unmixing(maps)
        explained, total = np.zeros(len(maps)), 0.0
        for series in self._cleaned(imgs, confounds, sample_mask):
            explained += np.sum((series @ weights) * (series @ maps.T), axis=0)
            total += np.einsum("tv,tv->", series, series, dtype=np.float64)
        return explained / total if per_component else float(explained.sum() / total)

    def subject_maps(
        self, imgs: Any, confounds: Any = None, *, sample_mask: Any = None, subjects: Any = None
    ) -> list[Any]:
        """Each subject's own version of the maps, in the same order and units.

        The subject's voxels are coded on the subject's time courses, under the group's priors.

        Parameters
        ----------
        imgs, confounds, sample_mask
            As in `fit`. The runs need not have been part of it.
        subjects : list, optional
            A label for each run; runs with the same label are pooled. By default each run stands alone.

        Returns
        -------
        list of images
            One for each subject, in order of first appearance.
        """
        check_is_fitted(self)
        runs = gather_runs(imgs, confounds, sample_mask)
        labels = range(len(runs)) if subjects is None else per_run(subjects, len(runs), "subjects")
        by_subject: dict[Hashable, list[BoldRun]] = {}
        for run, label in zip(runs, labels, strict=True):
            if not isinstance(label, Hashable):
                raise ValueError(
                    f"subjects needs one label for each of the {len(runs)} run(s), not {label!r}."
                )
            by_subject.setdefault(label, []).append(run)
        images = []
        for own in by_subject.values():
            reader = RunReader(own, self.progress)
            volumes = list(reader.map(lambda run: run.kept, "Checking"))
            with reader.joined(Study(self._cleaner, self.t_r_[:1], volumes)) as joined:
                maps = own_maps(self._model, self._maps["components"], self._maps["noise_variance"], joined)
            images.append(self._image(maps.astype(self.components_.dtype)))
        return images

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
        return self._maps[name]

    def _image(self, rows: np.ndarray) -> Any:
        return self._cleaner.space.spread(rows, self._cleaner.mask)

    def _cleaned(self, imgs: Any, confounds: Any, sample_mask: Any) -> Iterator[np.ndarray]:
        reader = RunReader(gather_runs(imgs, confounds, sample_mask), self.progress)
        return reader.map(self._cleaner.clean, "Cleaning")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to one file, whole or not at all; `mscapps.load` opens it.

        Parameters
        ----------
        path : path-like
            The file to write. The loaded estimator has the fitted mask as its `mask`, and no `memory`.
        """
        check_is_fitted(self)
        cleaner, params = self._cleaner, self.get_params(deep=False)
        params |= {name: value for name, value in cleaner.cleaning.items() if name in params}
        params |= {"mask": None, "memory": None, "dtype": self.dtype and self.components_.dtype.name}
        params["random_state"] = self.random_state if isinstance(self.random_state, Integral) else None
        contents = {
            "params": params,
            "model": self._model._to_contents(),
            "space": cleaner.space.contents(),
            "mask": cleaner.mask,
            "cleaning": cleaner.cleaning,
            "maps": self._maps,
            "runs": {"time_courses": self.time_courses_, "volumes": self.volumes_, "t_r": self.t_r_},
            "n_excluded": self.n_excluded_,
            "record": self._record,
        }
        write_archive(path, "BrainNetworks", contents)

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        nets = cls(**contents["params"])
        cleaner = Cleaner(restore_space(contents["space"]), contents["mask"], contents["cleaning"])
        nets._adopt(MSC._from_contents(contents["model"]), cleaner, contents["maps"], contents["runs"])
        nets.mask, nets.n_excluded_ = nets.mask_img_, contents["n_excluded"]
        nets._record = contents.get("record", {"params": contents["params"]})
        return nets


def _reader(runs: list[BoldRun], progress: bool, client: Any) -> RunReader:
    if client is None:
        return RunReader(runs, progress)
    from mscapps.brain.cluster import ClusterReader

    return ClusterReader(runs, progress, client)


def _float_type(dtype: Any) -> np.dtype:
    with suppress(TypeError, ValueError):
        chosen = np.dtype(np.float32 if dtype is None or str(dtype) == "auto" else dtype)
        if chosen in (np.float32, np.float64):
            return chosen
    raise ValueError(f"dtype={dtype!r} cannot hold maps. Pass float32, float64 or None.")

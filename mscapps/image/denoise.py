"""Remove the noise of a camera or microscope from an image, with atoms learned from its own patches."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mscapps import __version__
from mscapps.arguments import FLAG, as_generator, check_arguments
from mscapps.compute.threads import start_workers
from mscapps.engine import KERNEL_POWERS, UNRECORDED_VERSION, in_standard_form, to_arrays
from mscapps.image.files.opening import open_image
from mscapps.image.noise.checks import warn_if_alpha_is_noisy, warn_of_failure
from mscapps.image.noise.measuring import measure_noise
from mscapps.image.noise.model import Curve, Kernel, Noise
from mscapps.image.patches import defaults
from mscapps.image.patches.coding import PatchCoder, PatchSpace, cosine_atoms
from mscapps.image.patches.passes import Passes
from mscapps.image.pixels.cutting import PatchGrid
from mscapps.image.pixels.defects import Mended, mend
from mscapps.image.pixels.picture import ChannelAxis, Picture, fingerprint
from mscapps.image.series import denoise_file, fit_file
from mscapps.messages import InputError
from mscapps.storage.archive import write_archive


class Denoiser(BaseEstimator):
    """A noise estimate and a dictionary of patches, learned from one image and usable on others like it.

    :func:`~mscapps.tl.denoise` fits one and applies it in a single call.

    Parameters
    ----------
    sigma : float or sequence of float, optional
        The standard deviation of noise that is the same at every brightness, in the image's units, or one
        for each channel. With ``gain``, that of the read noise. By default it is measured at each brightness.
    gain, offset : float or sequence of float, optional
        The image's units per photon, and its value without light; or one for each channel. The noise's
        variance is then gain × (value - offset) + sigma².
    correlation : {"auto", None, "exponential", "gaussian", "measured"}
        Between pixels of a plane at distance Δ: chosen from the image, none, exp(-ωΔ), exp(-ωΔ²), or of any
        shape. "measured" takes the flattest parts' grain for noise, even where "auto" would call it texture.
    omega : float, optional
        ω, with Δ in pixels. Estimated by default; given alone, it implies the exponential kernel.
    nugget : float, optional
        The share of correlated noise that is white; by default estimated for the Gaussian kernel, else 0.
    family : {"gaussian", "poisson"}
        "poisson" is exact for photon counts with no other noise. "gaussian" suits any image.
    keep_outliers : bool
        Treat lone pixels far from all their neighbours as data. By default they are replaced, as hot or dead.
    channel_axis : "auto", int or None
        The axis of channels. "auto" asks the file, or takes an array's third or fourth and last axis if it
        is no longer than 4. An axis more than rows, columns and channels makes a stack, planes first.
    alpha : bool, optional
        Whether the last channel is transparency, which is left as it is. By default the file says, and in
        an array the fourth of four channels on the last axis is, if it has 8 bits, is of floats up to 255, or
        has no noise.
    patch_size : int or tuple of int, optional
        A side, (rows, columns) or (planes, rows, columns). For a grey image the default is 10 with noise
        that varies with brightness or has a measured spectrum, 8 with white noise, 12 with a named kernel,
        and 10 with counts (7 if bright). Colour and stacks get narrower patches; a stack's are 4 planes deep.
    stride : int
        The step between the patches that are coded, at most their side.
    n_components, sparsity, max_iter : int, optional
        The number of atoms, the most in one patch, and the most EM iterations. By default 128 atoms with at
        most 10 in a patch; 256 and 12 with a named kernel; 56 and 4 with counts (8 if bright).
    sample_size : int
        The number of patches that the atoms are learned from.
    refine : bool
        After sparse coding, filter each patch together with those that look like it.
    n_jobs : int, optional
        Threads; by default one per core. The result does not depend on it.
    progress : bool
        Show a progress bar once work has taken two seconds.
    random_state : int, RandomState, Generator or None
        An integer gives the same result each time.

    Attributes
    ----------
    sigma_ : float, ndarray of shape (channels,) or None
        The noise's root mean square over the image: 0 if none was found, None for counts.
    gain_ : float, ndarray of shape (channels,) or None
        How fast its variance grows with brightness: 0 if it is constant, None for counts.
    correlation_ : str or None
        The kernel in use: "exponential", "gaussian", "measured", or None for white noise.
    omega_, nugget_ : float or None
        The parameters of an exponential or Gaussian kernel; otherwise None.
    components_ : ndarray of shape (K, planes, rows, columns, channels)
        Atoms of unit norm, ordered by the signal they carry. K is 0 if no noise was found.
    objective_trace_ : ndarray
        What EM maximises, at each iteration.
    """

    components_: np.ndarray
    omega_: float | None
    nugget_: float | None
    _space: PatchSpace
    _noise: Noise
    _refit_means: bool
    _atoms: np.ndarray
    _arrays: dict[str, np.ndarray]
    _record: dict[str, Any]

    def __init__(
        self,
        *,
        sigma: float | Sequence[float] | None = None,
        gain: float | Sequence[float] | None = None,
        offset: float | Sequence[float] | None = None,
        correlation: str | None = "auto",
        omega: float | None = None,
        nugget: float | None = None,
        family: str = "gaussian",
        keep_outliers: bool = False,
        channel_axis: ChannelAxis = "auto",
        alpha: bool | None = None,
        patch_size: int | Sequence[int] | None = None,
        stride: int = 2,
        n_components: int | None = None,
        sparsity: int | None = None,
        max_iter: int | None = None,
        sample_size: int = 4000,
        refine: bool = True,
        n_jobs: int | None = None,
        progress: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.sigma = sigma
        self.gain = gain
        self.offset = offset
        self.correlation = correlation
        self.omega = omega
        self.nugget = nugget
        self.family = family
        self.keep_outliers = keep_outliers
        self.channel_axis = channel_axis
        self.alpha = alpha
        self.patch_size = patch_size
        self.stride = stride
        self.n_components = n_components
        self.sparsity = sparsity
        self.max_iter = max_iter
        self.sample_size = sample_size
        self.refine = refine
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, image: Any, y: Any = None) -> Self:
        """Estimate the noise and learn the atoms.

        Parameters
        ----------
        image : array or path
            As in :func:`~mscapps.tl.denoise`. Of a file with several positions, the first is fitted.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        Denoiser
            This one, fitted.
        """
        if isinstance(image, str | os.PathLike):
            fit_file(self, image)
        else:
            self._fit(self._open(image))
        return self

    def transform(self, image: Any) -> np.ndarray:
        """Denoise an image that has the channels, units and noise of the fitted one.

        Parameters
        ----------
        image : array or path
            As in :func:`~mscapps.tl.denoise`.

        Returns
        -------
        ndarray
            The image's shape and units, as floats.
        """
        check_is_fitted(self, "components_")
        if isinstance(image, str | os.PathLike):
            return denoise_file(self, image, fit=False)
        return self._transform(self._open_fitted(image))

    def fit_transform(self, image: Any, y: Any = None) -> np.ndarray:
        """Fit to an image and denoise it, as :func:`~mscapps.tl.denoise` does.

        Parameters
        ----------
        image : array or path
            Each position of a file is fitted by itself, and this denoiser keeps the fit of the first.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        ndarray
            The image's shape and units, as floats.
        """
        if isinstance(image, str | os.PathLike):
            return denoise_file(self, image, fit=True)
        mended = self._open(image)
        self._fit(mended)
        return self._transform(mended)

    def usage(self, image: Any, atoms: int | Sequence[int]) -> np.ndarray:
        """Map where atoms are used.

        Parameters
        ----------
        image : array or path
            As in :meth:`transform`.
        atoms : int or sequence of int
            Indices into ``components_``.

        Returns
        -------
        ndarray of shape (atoms, planes, rows, columns)
            The root mean square of what each atom adds to a pixel, over the patches that cover it: in units
            of σ, or of log intensity for counts.
        """
        picture = self._open_fitted(image).picture
        chosen = np.ravel(atoms)
        if chosen.dtype.kind not in "iu" or not ((chosen >= 0) & (chosen < len(self._atoms))).all():
            raise InputError(
                f"This denoiser has {len(self._atoms)} atoms, numbered from 0; {atoms!r} is not among them."
            )
        with start_workers(self.n_jobs, None) as workers:
            passes = Passes(self._noise.in_units(picture), workers, self.progress)
            coder = PatchCoder(self._space, self._atoms, self._arrays)
            return np.moveaxis(passes.usage(coder, int(self.stride), chosen), 3, 0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted denoiser to one file, whole or not at all.

        Parameters
        ----------
        path : path
            The file, which :func:`mscapps.load` opens.
        """
        check_is_fitted(self, "components_")
        params = self.get_params()
        if not isinstance(self.random_state, Integral):
            params["random_state"] = None
        contents = {
            "params": params,
            "mixing": self._noise.mixing,
            "offset": self._noise.offset,
            "atoms": self._atoms,
            "arrays": self._arrays,
            "curves": [asdict(curve) if curve else None for curve in self._noise.curves],
            "space": asdict(self._space),
            "objective": self.objective_trace_,
            "record": self._record,
            "refit_means": self._refit_means,
        }
        write_archive(path, "Denoiser", contents, version=2)

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        # Version 1 knew no outliers, curves or offset, and its refinement kept the first estimate's means.
        model = cls(**{"keep_outliers": True} | contents["params"])
        stored = contents["space"]
        space = PatchSpace(tuple(stored["shape"]), stored["family"], Kernel(**stored["kernel"]))
        curves = tuple(Curve(**curve) if curve else None for curve in contents.get("curves", ()))
        noise = Noise(space.family, contents["mixing"], space.kernel, curves, contents.get("offset", 0.0))
        model._keep(space, noise, contents["atoms"], contents["arrays"], contents["objective"])
        model._refit_means = contents.get("refit_means", False)
        model._record = contents.get("record", {"version": UNRECORDED_VERSION, "results": []})
        return model

    def _open(self, image: Any) -> Mended:
        defaults.check_parameters(self.get_params())
        picture = open_image(image, self.channel_axis, self.alpha)
        defaults.check_size(picture)
        noise_free = self.sigma is not None and self.gain is None and not np.any(self.sigma)
        return mend(picture, outliers=not (self.keep_outliers or noise_free))

    def _open_fitted(self, image: Any) -> Mended:
        check_is_fitted(self, "components_")
        mended = self._open(image)
        extent, needed = mended.picture.volume.shape, self.components_.shape[1:]
        if extent[3] != needed[3] or np.less(extent, needed).any():
            raise InputError(
                f"The image has (planes, rows, columns, channels) = {extent}, and the patches {needed}. "
                "Give one with the same channels and at least that size, or fit a new Denoiser."
            )
        if self._noise.family == "poisson":
            defaults.check_counts(mended.picture, self._noise.offset)
        return mended

    def _fit(self, mended: Mended) -> None:
        picture = mended.picture
        given = defaults.check_parameters(self.get_params())
        known = defaults.by_channel(given, picture.volume.shape[3])
        if self.family == "poisson":
            defaults.check_counts(picture, 0 if self.offset is None else known["offset"])
        rng = as_generator(self.random_state)
        with start_workers(1, None):
            noise = measure_noise(picture, known, rng)
        learned = {}
        if len(noise.mixing):
            learned = self._learn(noise.in_units(picture), noise, given, rng)
        else:
            self._keep(PatchSpace((1, 1, 1, 0), self.family, noise.kernel), noise, np.empty((0, 0)), {}, ())
        # A named kernel can reach so far that a group's mean is hardly less noisy than its members.
        self._refit_means = self.family == "gaussian" and noise.kernel.name not in KERNEL_POWERS
        self._record = {
            "version": __version__,
            "params": {name: v if isinstance(v, str | Real | None) else str(v) for name, v in given.items()},
            "image": fingerprint(mended.original.pixels),
            "results": [],
            **learned,
        }

    def _learn(
        self, volume: np.ndarray, noise: Noise, given: dict[str, Any], rng: np.random.Generator
    ) -> dict[str, Any]:
        """Keep atoms learned from a volume in the noise's units, and return what the record says of them."""
        dictionary, _ = defaults.defaults_for(volume, noise)
        space = PatchSpace(dictionary.patch_shape(volume.shape, self.patch_size), self.family, noise.kernel)
        n_atoms, sparsity = dictionary.size(space, given["n_components"], given["sparsity"])
        defaults.check_stride(given["stride"], min(space.shape[1:3]))
        grid = PatchGrid.covering(volume.shape, space.shape)
        patches = grid.patches(volume, grid.choose(given["sample_size"], rng))
        fit = space.learn(
            space.signals(patches),
            space.for_engine(cosine_atoms(space, patches, n_atoms)),
            sparsity=sparsity,
            max_iter=dictionary.iterations(len(patches), n_atoms, given["max_iter"]),
            n_jobs=given["n_jobs"],
            progress=given["progress"],
            random_state=rng,
        )
        model = in_standard_form(fit)
        self._keep(space, noise, model.atoms, to_arrays(model), fit.objective)
        return {"n_patches": len(patches), "sparsity": sparsity}

    def _keep(
        self,
        space: PatchSpace,
        noise: Noise,
        atoms: np.ndarray,
        arrays: dict[str, np.ndarray],
        objective: Any,
    ) -> None:
        self._space = space
        self._noise = noise
        self._atoms = atoms
        self._arrays = arrays
        self.objective_trace_ = np.asarray(objective, dtype=float)
        counts = space.family == "poisson"
        self.sigma_ = None if counts else _unwrapped(noise.sigma)
        self.gain_ = None if counts else _unwrapped(noise.gain)
        self.correlation_ = noise.kernel.name
        named = noise.kernel.name in KERNEL_POWERS
        self.omega_ = noise.kernel.omega if named else None
        self.nugget_ = noise.kernel.nugget if named else None
        coloured = space.from_engine(atoms).reshape(len(atoms), *space.shape) @ noise.mixing
        self.components_ = coloured / np.sqrt(np.sum(coloured**2, axis=(1, 2, 3, 4), keepdims=True))

    def _transform(self, mended: Mended) -> np.ndarray:
        picture = mended.picture
        result = self._cleaned(picture) if len(self._atoms) else picture.float_copy()
        warn_if_alpha_is_noisy(picture)
        with start_workers(1, None):
            warn_of_failure(picture, result)
        np.clip(picture.as_volume(result), *mended.original.possible, out=picture.as_volume(result))
        mended.restore(result)
        # These two may change after the fit, so the record keeps the latest result of each combination.
        how = {"stride": int(self.stride), "refine": bool(self.refine)}
        others = [entry for entry in self._record["results"] if entry["how"] != how]
        self._record["results"] = [*others, {"how": how, "image": fingerprint(result)}]
        return result

    def _cleaned(self, picture: Picture) -> np.ndarray:
        volume = self._noise.in_units(picture)
        with start_workers(self.n_jobs, None) as workers:
            passes = Passes(volume, workers, self.progress)
            clean = passes.code(PatchCoder(self._space, self._atoms, self._arrays), int(self.stride))
            if self.refine:
                _, refinement = defaults.defaults_for(volume, self._noise)
                groups = refinement.groups(volume.shape, self._space)
                clean = passes.refine(groups, clean, refinement.noise_factor, self._refit_means)
                if refinement.coarse:
                    passes.refine_coarsely(groups, clean)
        return self._noise.removed_from(picture, np.subtract(volume, clean, out=clean))


def _unwrapped(by_channel: np.ndarray) -> Any:
    """A number if there is one channel."""
    return by_channel if len(by_channel) > 1 else float(by_channel[0])


def denoise(
    image: Any,
    *,
    sigma: float | Sequence[float] | None = None,
    correlation: str | None = "auto",
    omega: float | None = None,
    family: str = "gaussian",
    return_model: bool = False,
    random_state: Any = 0,
    **options: Any,
) -> Any:
    """Remove the noise of a camera or microscope from an image. What is not given is measured.

    Parameters
    ----------
    image : array or path
        Grey, colour or a stack, of any numeric type and range; or a PNG, TIFF or JPEG file. NaN and masked
        pixels are filled in. A TIFF may hold time points and stage positions. Each position is fitted by
        itself; they come back along a new first axis, and the denoiser is that of the first.
    sigma : float or sequence of float, optional
        The noise's standard deviation in the image's units, or one for each channel.
    correlation : {"auto", None, "exponential", "gaussian", "measured"}
        Between pixels at distance Δ: chosen from the image, none, exp(-ωΔ), exp(-ωΔ²), or of any shape.
    omega : float, optional
        ω, with Δ in pixels.
    family : {"gaussian", "poisson"}
        "poisson" is exact for photon counts with no other noise. "gaussian" suits any image.
    return_model : bool
        Also return the fitted :class:`~mscapps.tl.Denoiser`, with the noise estimate and the atoms.
    random_state : int, RandomState, Generator or None
        An integer gives the same result each time.
    **options
        Other parameters of :class:`~mscapps.tl.Denoiser`, such as ``gain``, ``offset``, ``channel_axis`` and
        ``n_jobs``.

    Returns
    -------
    clean : ndarray
        The image's shape and units, unrounded: float32, or float64 if the image's type needs it. An integer
        image's result stays within its type's range. A file comes back turned as a viewer shows it.
    model : Denoiser
        Only with ``return_model``.

    Examples
    --------
    >>> import numpy as np, mscapps as msc
    >>> truth = 100.0 * (np.hypot(*np.ogrid[-32:32, -32:32]) < 20)
    >>> noisy = truth + msc.datasets.make_noise(truth.shape, sigma=20, correlation=None, random_state=0)
    >>> bool(np.std(msc.tl.denoise(noisy) - truth) < 8)
    True
    """
    check_arguments({"return_model": return_model}, return_model=FLAG)
    model = Denoiser(
        sigma=sigma, correlation=correlation, omega=omega, family=family, random_state=random_state, **options
    )
    clean = model.fit_transform(image)
    return (clean, model) if return_model else clean

"""Remove the noise of a camera, microscope or scanner, with atoms learned from the image's own patches."""

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mscapps.arguments import FLAG, check_arguments
from mscapps.engine import KERNEL_POWERS
from mscapps.image.files.nifti import is_nifti, open_scan
from mscapps.image.fitted import FittedDenoiser
from mscapps.image.fitting import denoise_image, fit_image, map_usage, prepare_image
from mscapps.image.options import Options, check_options
from mscapps.image.pixels.picture import ChannelAxis
from mscapps.image.scans import check_not_for_scans, denoise_scan, fit_scan
from mscapps.image.series import denoise_file, fit_file, open_shown
from mscapps.messages import InputError, InputTypeError, counted
from mscapps.storage.archive import write_archive


class Denoiser(BaseEstimator):
    """A noise estimate and a dictionary of patches, learned from one image and usable on others like it.

    :func:`~mscapps.tl.denoise` fits one and applies it in a single call.

    Parameters
    ----------
    sigma : float or sequence of float, optional
        The noise's standard deviation in the image's units, or one for each channel. Giving it means that
        the noise is the same at every brightness or, together with ``gain``, that this is the read noise.
        By default the noise is measured at each brightness.
    gain, offset : float or sequence of float, optional
        The camera's gain, in the image's units per photon, and the value of a pixel without light. Each may
        have a value for each channel. The noise's variance is then gain × (value - offset) + sigma².
    correlation : {"auto", None, "exponential", "gaussian", "measured"}
        How the noise is correlated between pixels of a plane at a distance Δ. "auto" chooses from the image,
        None means white noise, "exponential" is exp(-ωΔ), and "gaussian" is exp(-ωΔ²). "measured" allows any
        shape, and takes the grain of the flattest parts for noise even where "auto" would call it texture.
        Both "auto" and "measured" fall back to white noise, with a warning, if what they remove is not noise.
    omega : float, optional
        The decay rate ω, with Δ in pixels. It is estimated by default. If it is given while ``correlation``
        is "auto", the kernel is exponential.
    nugget : float, optional
        The share of correlated noise that is white. By default it is estimated for the Gaussian kernel, and
        is 0 for the exponential one.
    family : {"gaussian", "poisson"}
        "poisson" is exact for photon counts with no other noise. "gaussian" suits any image.
    keep_outliers : bool
        Keep isolated pixels that are far from all their neighbours. By default they are taken for hot or
        dead pixels, and replaced.
    channel_axis : "auto", int or None
        The axis of channels. With "auto", a file says which it is, and in an array of three or four axes it
        is the last one if its length is at most 4. Any axis besides rows, columns and channels makes the
        image a stack, whose planes come first.
    alpha : bool, optional
        Whether the last channel is transparency, which is left unchanged. By default a file says so itself.
        In an array with four channels on the last axis, the fourth is taken for transparency if it has
        8 bits, holds floats up to 255, or has no noise.
    magnitude : bool, optional
        Whether a NIfTI image holds magnitudes, as most MRI scans do. Noise raises their darkest values to a
        floor, which is then removed. By default this is done if the image's background shows such a floor.
    patch_size : int or tuple of int, optional
        The side of a patch, or its (rows, columns), or its (planes, rows, columns). For a grey image the
        default side is 8 for white noise, 10 for noise that varies with brightness or has a measured
        spectrum, 12 for an exponential or Gaussian kernel, and 10 for counts (7 if they are bright). Colour
        images and stacks get narrower patches, and those of a stack are 4 planes deep.
    stride : int
        The step in pixels between the patches that are coded. It is at most their side.
    n_components, sparsity, max_iter : int, optional
        The number of atoms, the most that one patch may use, and the limit on EM iterations. By default
        there are 128 atoms, with at most 10 in a patch. These become 256 and 12 for an exponential or
        Gaussian kernel, and 56 and 4 for counts (56 and 8 if they are bright).
    sample_size : int
        The number of patches that the atoms are learned from.
    refine : bool
        After sparse coding, filter each patch together with those that look like it.
    n_jobs : int, optional
        The number of threads; by default one per core. The result does not depend on it.
    progress : bool
        Show a progress bar once work has taken two seconds.
    random_state : int, RandomState, Generator or None
        An integer gives the same result each time.

    Attributes
    ----------
    sigma_ : float, ndarray of shape (channels,) or None
        The noise's root mean square over the image: 0 if none was found, None for counts.
    gain_ : float, ndarray of shape (channels,) or None
        How fast the noise's variance grows with brightness: 0 if it is constant, None for counts.
    correlation_ : str or None
        The kernel in use: "exponential", "gaussian", "measured", or None for white noise.
    omega_, nugget_ : float or None
        The parameters of an exponential or Gaussian kernel; otherwise None.
    components_ : ndarray of shape (K, planes, rows, columns, channels)
        Atoms of unit norm, ordered by the signal they carry. K is 0 if no noise was found, and for a long
        NIfTI series, which is denoised without atoms.
    objective_trace_ : ndarray
        The objective that EM maximises, at each iteration.
    """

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
        magnitude: bool | None = None,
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
        self.magnitude = magnitude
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

    def fit(self, image: Any, y: Any = None, *, mask: Any = None) -> Self:
        """Estimate the noise and learn the atoms.

        Parameters
        ----------
        image, mask
            As in :func:`~mscapps.tl.denoise`. If a file has several positions, the first is fitted.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        Denoiser
            This denoiser, fitted.
        """
        options = check_options(self.get_params())
        if is_nifti(image):
            return self._set_fitted(fit_scan(open_scan(image, mask), options))
        check_not_for_scans(mask, options)
        if isinstance(image, str | os.PathLike):
            return self._set_fitted(fit_file(image, options))
        return self._set_fitted(fit_image(prepare_image(image, options), options))

    def transform(self, image: Any, *, mask: Any = None) -> Any:
        """Denoise an image that has the channels, units and noise of the fitted one.

        The denoiser is left unchanged.

        Parameters
        ----------
        image, mask
            As in :func:`~mscapps.tl.denoise`.

        Returns
        -------
        ndarray or NIfTI image
            The denoised image, as floats in the input's shape and units.
        """
        fitted, options = fitted_state(self), check_options(self.get_params())
        if is_nifti(image):
            scan = open_scan(image, mask)
            return scan.like(denoise_scan(fitted, scan, options))
        check_not_for_scans(mask, options)
        if isinstance(image, str | os.PathLike):
            return denoise_file(image, options, fitted)[1]
        return denoise_image(fitted, prepare_image(image, options, fitted), options)

    def fit_transform(self, image: Any, y: Any = None, *, mask: Any = None) -> Any:
        """Fit to an image and denoise it, as :func:`~mscapps.tl.denoise` does.

        The denoiser records this result, so that a report on it can state its ``stride`` and ``refine``.

        Parameters
        ----------
        image, mask
            Each position of a file is fitted by itself, and this denoiser keeps the fit of the first.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        ndarray or NIfTI image
            The denoised image, as floats in the input's shape and units.
        """
        options = check_options(self.get_params())
        if is_nifti(image):
            scan = open_scan(image, mask)
            fitted = fit_scan(scan, options)
            result = scan.like(denoise_scan(fitted, scan, options))
            self._set_fitted(fitted.with_result(result.dataobj, options))
            return result
        check_not_for_scans(mask, options)
        if isinstance(image, str | os.PathLike):
            fitted, clean = denoise_file(image, options)
        else:
            repaired = prepare_image(image, options)
            fitted = fit_image(repaired, options)
            clean = denoise_image(fitted, repaired, options)
        self._set_fitted(fitted.with_result(clean, options))
        return clean

    def usage(self, image: Any, atoms: int | Sequence[int]) -> np.ndarray:
        """Map where atoms are used.

        Parameters
        ----------
        image : array or path
            As in :meth:`transform`. A NIfTI image is mapped in its middle volume, cropped of its background
            and with its slices as planes.
        atoms : int or sequence of int
            Indices into ``components_``.

        Returns
        -------
        ndarray of shape (atoms, planes, rows, columns)
            The root mean square of what each atom adds to a pixel, over the patches that cover it: in units
            of σ, or of log intensity for counts.
        """
        fitted, options = fitted_state(self), check_options(self.get_params())
        picture = prepare_image(
            open_shown(image, options.channel_axis, options.alpha), options, fitted
        ).picture
        chosen, n_atoms = np.ravel(atoms), len(fitted.atoms)
        if chosen.dtype.kind not in "iu" or not ((chosen >= 0) & (chosen < n_atoms)).all():
            raise InputError(
                f"This denoiser has {counted(n_atoms, 'atom')}, numbered from 0; {atoms!r} is not among them."
            )
        return map_usage(fitted, picture, chosen, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted denoiser to one file, whole or not at all.

        Parameters
        ----------
        path : path
            The file, which :func:`mscapps.load` opens.
        """
        params = self.get_params()
        if not isinstance(self.random_state, Integral):
            params["random_state"] = None
        # Releases that read only version 2 have no such parameter.
        if self.magnitude is None:
            del params["magnitude"]
        fitted = fitted_state(self)
        version = 3 if "magnitude" in params else fitted.format_version
        write_archive(path, "Denoiser", {"params": params} | fitted.to_contents(), version=version)

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        # Version 1 of the format comes from before outliers were replaced.
        model = cls(**{"keep_outliers": True} | contents["params"])
        return model._set_fitted(FittedDenoiser.from_contents(contents))

    def _set_fitted(self, fitted: FittedDenoiser) -> Self:
        """Keep a fit, and derive the public attributes from it."""
        noise, space, kernel = fitted.noise, fitted.space, fitted.noise.kernel
        self._fitted = fitted
        self.objective_trace_ = fitted.objective
        self.sigma_ = None if noise.family == "poisson" else _scalar_if_single(noise.sigma)
        self.gain_ = None if noise.family == "poisson" else _scalar_if_single(noise.gain)
        self.correlation_ = kernel.name
        self.omega_ = kernel.omega if kernel.name in KERNEL_POWERS else None
        self.nugget_ = kernel.nugget if kernel.name in KERNEL_POWERS else None
        atoms = space.from_engine(fitted.atoms).reshape(len(fitted.atoms), *space.shape) @ noise.mixing
        self.components_ = atoms / np.sqrt(np.sum(atoms**2, axis=(1, 2, 3, 4), keepdims=True))
        return self


def fitted_state(model: Any) -> FittedDenoiser:
    """Return what a `Denoiser` has learned. Refuse one that is not fitted, and any other object."""
    if not isinstance(model, Denoiser):
        raise InputTypeError(
            f"Expected a Denoiser, not {type(model).__name__}. Get one with denoise(..., return_model=True)."
        )
    check_is_fitted(model, "components_")
    return model._fitted


def as_denoiser(fitted: FittedDenoiser, options: Options) -> Denoiser:
    """Make a `Denoiser` that holds a fit, and the options that the fit was made with."""
    return Denoiser(**vars(options))._set_fitted(fitted)


def _scalar_if_single(by_channel: np.ndarray) -> Any:
    return by_channel if len(by_channel) > 1 else float(by_channel[0])


def denoise(
    image: Any,
    *,
    sigma: float | Sequence[float] | None = None,
    correlation: str | None = "auto",
    omega: float | None = None,
    family: str = "gaussian",
    mask: Any = None,
    return_model: bool = False,
    random_state: Any = 0,
    **options: Any,
) -> Any:
    """Remove the noise of a camera, microscope or scanner from an image. What is not given is measured.

    Parameters
    ----------
    image : array, path or NIfTI image
        Grey, colour or a stack, of any numeric type and range; or a PNG, TIFF or JPEG file. NaN and masked
        pixels are filled in. A TIFF may hold time points and stage positions. Each position is fitted by
        itself; they come back along a new first axis, and the denoiser is that of the first. A NIfTI image or
        file holds a volume or a series of them. Its NaN, and any background of zeros, stay as they are.
    sigma : float or sequence of float, optional
        The noise's standard deviation in the image's units, or one for each channel.
    correlation : {"auto", None, "exponential", "gaussian", "measured"}
        How the noise is correlated between pixels at a distance Δ. "auto" chooses from the image, None means
        white noise, "exponential" is exp(-ωΔ), "gaussian" is exp(-ωΔ²), and "measured" allows any shape.
    omega : float, optional
        The decay rate ω, with Δ in pixels.
    family : {"gaussian", "poisson"}
        "poisson" is exact for photon counts with no other noise. "gaussian" suits any image.
    mask : NIfTI image, path or array, optional
        For a NIfTI image, the voxels to denoise and to measure the noise in. The others are left unchanged.
    return_model : bool
        Also return the fitted :class:`~mscapps.tl.Denoiser`, with the noise estimate and the atoms.
    random_state : int, RandomState, Generator or None
        An integer gives the same result each time.
    **options
        Other parameters of :class:`~mscapps.tl.Denoiser`, such as ``gain``, ``offset``, ``channel_axis`` and
        ``n_jobs``.

    Returns
    -------
    clean : ndarray or NIfTI image
        The denoised image, in the input's shape and units. It is not rounded, and is float32 unless the
        input's type needs float64. An integer image's result stays within the range of its type. A file
        comes back in the orientation in which a viewer shows it. A NIfTI image comes back as one, with its
        affine and header.
    model : Denoiser
        The fitted denoiser, returned only with ``return_model``.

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
    clean = model.fit_transform(image, mask=mask)
    return (clean, model) if return_model else clean

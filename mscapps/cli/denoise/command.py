"""The options of ``mscapps denoise``."""

from pathlib import Path
from typing import Any

import click

from mscapps.cli import options
from mscapps.cli.command import Command
from mscapps.cli.options import COUNT, POSITIVE


@click.command("denoise", cls=Command, short_help="Remove noise from an image, a series or a folder.")
@click.argument("image", type=click.Path(exists=True, path_type=Path))
@options.out
@click.option(
    "--sigma",
    multiple=True,
    type=options.NOT_NEGATIVE,
    metavar="NUMBER",
    help="The noise's standard deviation, in the image's units. Repeat it to give one per channel.",
)
@click.option(
    "--gain",
    multiple=True,
    type=POSITIVE,
    metavar="NUMBER",
    help="The camera's gain, in the image's units per photon. Repeat it to give one per channel.",
)
@click.option(
    "--offset",
    multiple=True,
    type=float,
    metavar="NUMBER",
    help="The value of a pixel without light. Repeat it to give one per channel.",
)
@click.option(
    "--correlation",
    type=click.Choice(["auto", "measured", "exponential", "gaussian", "none"]),
    help="How the noise of nearby pixels is correlated; by default chosen from the image.",
)
@click.option("--omega", type=POSITIVE, metavar="NUMBER", help="How fast that correlation decays, per pixel.")
@click.option(
    "--family",
    type=click.Choice(["gaussian", "poisson"]),
    help="Choose poisson if the values are photon counts.",
)
@click.option("--keep-outliers", is_flag=True, help="Keep isolated bright or dark pixels, which may be real.")
@click.option(
    "--channel-axis", type=int, metavar="AXIS", help="The axis of channels, if the file does not say."
)
@click.option(
    "--alpha/--no-alpha",
    default=None,
    help="Whether the last channel is transparency, and so left as it is; by default the file says.",
)
@click.option(
    "--mask",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="For NIfTI: the voxels to denoise. The others are left as they are.",
)
@click.option(
    "--magnitude/--no-magnitude",
    default=None,
    help="For NIfTI: whether to remove a magnitude image's noise floor; by default if the air shows one.",
)
@click.option("--patch-size", type=COUNT, metavar="PIXELS", help="The side of a patch.")
@click.option("-k", "--n-components", type=COUNT, metavar="N", help="The number of atoms.")
@click.option(
    "--float",
    "as_float",
    is_flag=True,
    help="Write floats, as TIFF or NIfTI, without rounding. Photon counts always get them.",
)
@options.running
def command(seed: int, n_jobs: int | None, overwrite: bool, quiet: bool, **values: Any) -> None:
    """Remove white, correlated or photon noise from an image. What is not given is estimated.

    IMAGE is a PNG, JPEG or TIFF file: grey, colour, a stack, or an OME-TIFF or ImageJ series. It may also be
    a NIfTI volume or series. The result has its size, bit depth, calibration and colours. Give a folder to
    denoise each image in it.

    \b
      mscapps denoise photo.png --out results
      mscapps denoise stack.tif --family poisson --out results
      mscapps denoise dwi.nii.gz --mask brain.nii.gz --out results
      mscapps denoise images/ --out results
    """
    from mscapps.cli.denoise.analysis import DenoiseOptions, analyse

    analyse(DenoiseOptions(**values))

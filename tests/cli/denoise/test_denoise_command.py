import numpy as np
import pytest
import tifffile
from PIL import Image

import mscapps as msc


def error(image, truth):
    return np.sqrt(np.mean((np.asarray(image, dtype=float) - truth) ** 2))


def test_the_folder_holds_the_image_and_the_model_that_made_it(shell, picture):
    shell.drawn = "all"
    record = shell.run("denoise noisy.png -k 16")
    model = msc.load(shell.out / "model.msc")
    with Image.open(shell.out / "denoised.png") as clean:
        assert clean.mode == "L"
        assert error(clean, picture) < 5
        np.testing.assert_array_equal(clean, np.rint(model.transform("noisy.png")))
    assert record["summary"]["sigma"] == pytest.approx(15, rel=0.15)
    assert model.objective_trace_[-1] > model.objective_trace_[0]
    assert {"figures/denoised.pdf", "figures/atoms.png", "figures/objective.png"} <= set(record["files"])


def test_transparency_is_untouched(shell, picture):
    rng = np.random.default_rng(0)
    pixels = np.clip(picture[..., None] + rng.normal(0, 10, (*picture.shape, 4)), 0, 255).astype(np.uint8)
    Image.fromarray(pixels).save("colour.png", dpi=(300, 300))
    shell.run("denoise colour.png -k 16 --sigma 10 --sigma 10 --sigma 10 --correlation none")
    with Image.open(shell.out / "denoised.png") as clean:
        np.testing.assert_array_equal(np.asarray(clean)[..., 3], pixels[..., 3])
        assert error(np.asarray(clean)[..., 0], picture) < 5
        assert clean.info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_a_rotated_jpeg_comes_out_upright_as_png(shell, picture):
    exif = Image.Exif()
    exif[0x0112] = 6
    with Image.open("noisy.png") as noisy:
        noisy.save("photo.jpg", quality=98, exif=exif)
    shell.run("denoise photo.jpg -k 16")
    with Image.open(shell.out / "denoised.png") as clean:
        assert error(clean, np.rot90(picture, -1)) < 6


@pytest.mark.parametrize(("axes", "shape"), [("ZYX", (5, 1, 1)), ("CYX", (2, 1, 1)), ("TCYX", (4, 2, 1, 1))])
def test_a_microscope_file_keeps_its_axes_depth_and_scale(shell, picture, axes, shape):
    truth = np.tile(100 * picture[:24, :24], shape)
    noisy = np.random.default_rng(0).normal(truth, 900).astype(np.uint16)
    metadata = {"axes": axes, "unit": "um", "spacing": 0.5}
    tifffile.imwrite("cells.tif", noisy, imagej=True, resolution=(4, 4), metadata=metadata)
    shell.run("denoise cells.tif -k 16 --sigma 900 --correlation none")
    with tifffile.TiffFile(shell.out / "denoised.tif") as tiff:
        assert (tiff.series[0].axes, tiff.series[0].dtype) == (axes, np.uint16)
        assert (tiff.pages[0].resolution, tiff.imagej_metadata["spacing"]) == ((4, 4), 0.5)
        assert error(tiff.asarray(), truth) < 450


def test_photon_counts_are_not_rounded(shell, picture):
    counts = np.random.default_rng(0).poisson(picture / 80).astype(np.uint8)
    Image.fromarray(counts).save("counts.png")
    shell.run("denoise counts.png -k 8 --family poisson --patch-size 5")
    clean = tifffile.imread(shell.out / "denoised.tif")
    assert clean.dtype.kind == "f"
    assert error(clean, picture / 80) < 0.5 * error(counts, picture / 80)


def test_an_image_without_noise_is_copied(shell):
    shell.drawn = "all"
    Image.new("L", (30, 30), 7).save("flat.png")
    shell.run("denoise flat.png")
    with Image.open(shell.out / "denoised.png") as clean:
        assert clean.getextrema() == (7, 7)
    assert "left unchanged" in shell.report
    assert "Add the stride" not in shell.report


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--family poisson --sigma 3", "Leave out --sigma."),
        ("--omega 1 --correlation none", "--omega describes a kernel. Name the kernel with --correlation"),
        ("--offset 3", "--offset says nothing about the noise without --gain."),
        ("--gain 1 --gain 2", "--gain has 2 values, and the image has 1 channel."),
        ("--family poisson --offset 200", "Clip it at the offset, or use --family gaussian."),
        ("--channel-axis 5", "--channel-axis 5 is not an axis"),
        ("--channel-axis 5", "Give one of its axes, or leave it out."),
        ("--patch-size 1", "--patch-size 1 gives 1 pixel in 1 channel."),
        ("--alpha", "--alpha needs two channels"),
    ],
)
def test_refusals_name_the_flags_of_the_command(shell, picture, words, expected):
    assert expected in shell.refuse(f"denoise noisy.png {words}")


def test_messages_about_a_file_in_a_folder_keep_their_flags(shell, picture):
    (shell.folder / "images").mkdir()
    pixels = np.random.default_rng(0).normal(picture, 15).astype("f4")
    pixels[5, 5], pixels[20, 20] = 5000, np.nan
    tifffile.imwrite("images/gain=2.tif", pixels)
    assert "gain=2.tif: --alpha needs" in shell.invoke("denoise images --alpha").output
    hot, missing = shell.run("denoise images -k 8 --sigma 15 --correlation none")["warnings"]
    assert hot.startswith("gain=2.tif: Replaced 1 hot or dead value,")
    assert hot.endswith("pass --keep-outliers.")
    assert missing.endswith("Mask the result again where there are no data.")
    assert "at most 2 pixels" in shell.report

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import mscapps as msc


def read(path):
    return msc.tl.denoise(path, sigma=0)


def random_pixels(shape, dtype="u1"):
    return np.random.default_rng(0).integers(0, 256 if dtype == "u1" else 65536, shape).astype(dtype)


def png_bytes(width, height, depth, colour_type, rows):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    pixels = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")


@pytest.mark.parametrize("name", ["a.png", "a.tif", "lzw.tif"])
@pytest.mark.parametrize(
    ("channels", "dtype"), [((), "u1"), ((), "u2"), ((2,), "u1"), ((3,), "u1"), ((4,), "u1")]
)
def test_values_are_as_stored_and_alpha_is_kept(quick, tmp_path, name, channels, dtype):
    pixels = random_pixels((16, 20, *channels), dtype)
    Image.fromarray(pixels).save(tmp_path / name, compression="tiff_lzw" if "lzw" in name else None)
    np.testing.assert_array_equal(read(tmp_path / name), pixels)
    if channels:
        kept = (quick(str(tmp_path / name), sigma=70) == pixels).all(axis=(0, 1))
        assert kept.tolist() == [False] * (channels[0] - 1) + [channels != (3,)]


@pytest.mark.parametrize(("colour_type", "channels"), [(2, 3), (4, 2), (6, 4)])
def test_16_bit_png_with_channels_keeps_its_low_bytes(tmp_path, colour_type, channels):
    pixels = random_pixels((9, 12, channels), ">u2")
    (tmp_path / "a.png").write_bytes(png_bytes(12, 9, 16, colour_type, pixels))
    np.testing.assert_array_equal(read(tmp_path / "a.png"), pixels)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.png", {}), ("a.png", {"transparency": 3}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})],
)
def test_a_palette_gives_its_colours(tmp_path, name, options):
    Image.fromarray(random_pixels((9, 12, 3))).quantize(16).save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as stored:
        expected = np.asarray(stored.convert("RGBA" if "transparency" in options else "RGB"))
        np.testing.assert_array_equal(read(stored), expected)
    np.testing.assert_array_equal(read(tmp_path / name), expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "lzw.tif"])
def test_exif_rotation_is_applied(tmp_path, colour_scene, name, orientation):
    picture = Image.fromarray(colour_scene.astype(np.uint8))
    picture.getexif()[274] = orientation
    options = {"compression": "tiff_lzw" if "lzw" in name else None, "quality": 100, "subsampling": 0}
    if "tif" in name:
        del options["quality"]
    picture.save(tmp_path / name, exif=picture.getexif(), **options)
    np.testing.assert_allclose(
        read(tmp_path / name), ImageOps.exif_transpose(picture), atol=5 * ("jpg" in name)
    )


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "CMYK", {}),
        ("a.tif", "CMYK", {}),
        ("a.tif", "RGB", {"compression": "jpeg"}),
        ("a.tif", "YCbCr", {"compression": "jpeg"}),
    ],
)
def test_other_colour_spaces_come_back_as_rgb(tmp_path, colour_scene, name, mode, options):
    Image.fromarray(colour_scene.astype(np.uint8)).convert(mode).save(tmp_path / name, **options)
    assert np.abs(read(tmp_path / name) - colour_scene).mean() < 4


@pytest.mark.parametrize(
    ("shape", "dtype", "options", "patch"),
    [
        ((12, 14, 3), ">u2", {"photometric": "rgb", "compression": "zlib"}, (1, 3)),
        ((12, 14), "f8", {"bigtiff": True}, (1, 1)),
        ((3, 12, 14), "f4", {"photometric": "minisblack"}, (3, 1)),
        ((4, 12, 14), "u2", {"imagej": True, "metadata": {"axes": "CYX"}}, (1, 4)),
        ((5, 2, 12, 14), "u2", {"imagej": True, "metadata": {"axes": "ZCYX"}}, (4, 2)),
        ((1, 2, 5, 12, 14), "u2", {"ome": True, "metadata": {"axes": "TCZYX"}}, (4, 2)),
        (
            (12, 14),
            "u1",
            {"imagej": True, "colormap": np.outer([0, 256, 0], range(256)).astype("u2")},
            (1, 1),
        ),
    ],
)
def test_a_tiff_says_which_axes_are_planes_and_channels(quick, tmp_path, shape, dtype, options, patch):
    pixels = random_pixels(shape, dtype)
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), pixels.squeeze())
    assert quick(tmp_path / "a.tif", sigma=50, return_model=True)[1].components_.shape[1::3] == patch


def test_planar_colour_and_pages_however_they_were_written(tmp_path):
    pixels = random_pixels((3, 12, 14), "u2")
    tifffile.imwrite(tmp_path / "planar.tif", pixels, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read(tmp_path / "planar.tif"), np.moveaxis(pixels, 0, 2))
    first, *rest = map(Image.fromarray, pixels)
    first.save(tmp_path / "lzw.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    for plane in pixels:
        tifffile.imwrite(tmp_path / "appended.tif", plane, append=True)
    for name in ("lzw.tif", "appended.tif"):
        np.testing.assert_array_equal(read(tmp_path / name), pixels)
    tifffile.imwrite(tmp_path / "appended.tif", pixels[0, :5], append=True)
    with pytest.warns(UserWarning, match="separate images"):
        read(tmp_path / "appended.tif")


@pytest.mark.parametrize("share", [0, 0.001, 0.05, 0.5, 0.8])
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "lzw.tif", "pages.tif", "imagej.tif"])
def test_truncated_and_empty_files_are_refused(tmp_path, name, share):
    path, pixels = tmp_path / name, random_pixels((5, 60, 70))
    first, *rest = map(Image.fromarray, pixels)
    if name == "imagej.tif":
        tifffile.imwrite(path, pixels, imagej=True)
    else:
        pages = {"save_all": True, "append_images": rest} if name == "pages.tif" else {}
        first.save(path, compression="tiff_lzw" if "lzw" in name else None, **pages)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name}.*(truncated|empty)"):
        read(path)


def test_headers_that_promise_too_much_are_refused(tmp_path):
    (tmp_path / "a.png").write_bytes(png_bytes(900_000, 900_000, 8, 0, []))
    tifffile.imwrite(tmp_path / "a.tif", random_pixels((8, 8)), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(900_000)
    for name in ("a.png", "a.tif"):
        with pytest.raises(ValueError, match="GB of memory"):
            read(tmp_path / name)


def test_what_is_not_an_image_is_refused(tmp_path):
    (tmp_path / "a.png").write_text("<html>Not found</html>")
    first, *rest = map(Image.fromarray, random_pixels((2, 8, 8)))
    first.save(tmp_path / "film.png", save_all=True, append_images=rest)
    for name, message in (
        ("a.png", "another format"),
        ("", "folder"),
        ("b.png", "not exist"),
        ("film.png", "animation"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            read(tmp_path / name)


@pytest.mark.parametrize("preview_first", [True, False])
def test_a_preview_is_not_taken_for_the_image(tmp_path, preview_first):
    pixels = random_pixels((20, 30))
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for step in (2, 1) if preview_first else (1, 7):
            writer.write(pixels[::step, ::step], subfiletype=int(step > 1), metadata=None)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), pixels)


def test_a_stack_with_one_page_for_all_planes(tmp_path):
    pixels = random_pixels((5, 2, 8, 9), "u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, truncate=True, byteorder=">")
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), pixels)


def test_missing_planes_and_unknown_colour_spaces_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", random_pixels((5, 8, 9)), metadata={"axes": "TYX"})
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    tifffile.tiffcomment(tmp_path / "a.ome.tif", xml.replace('SizeT="5"', 'SizeT="9"'))
    with pytest.raises(ValueError, match="holds 5 of the 9 planes"):
        read(tmp_path / "a.ome.tif")
    tifffile.imwrite(tmp_path / "lab.tif", random_pixels((8, 9, 3)), photometric="cielab")
    with pytest.raises(ValueError, match=r"CIELAB\. Convert"):
        read(tmp_path / "lab.tif")

"""With --sigma 0 nothing is removed, so a result must equal its source in pixels and metadata."""

import json
import signal
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo

import mscapps as msc
from mscapps.cli.denoise import analysis as denoise_analysis
from mscapps.image.files import writing
from mscapps.report.page import build_page

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
GREEN = np.outer([0, 256, 0], range(256)).astype("u2")
RESULT = "out/denoised.tif"


@pytest.fixture
def copy(shell, monkeypatch):
    def overview_only(model, noisy, clean, title, overview):
        return build_page(title, {}, [("All images", overview)], methods="", parameters={})

    monkeypatch.setattr(denoise_analysis, "image_page", overview_only)
    return lambda words: shell.run(f"denoise {words} --sigma 0")


def pixels_of(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(-100, 100, shape).astype(dtype)


def described(path):
    with tifffile.TiffFile(path) as tiff:
        names = "photometric planarconfig extrasamples compression predictor tile resolution resolutionunit"
        return [tiff.is_bigtiff, tiff.byteorder] + [
            {name: getattr(series.keyframe, name) for name in [*names.split(), "iccprofile", "colormap"]}
            | {"axes": series.axes, "type": series.dtype.name, "pixels": series.asarray()}
            | {"levels": [level.shape for level in series.levels]}
            for series in tiff.series
        ]


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((8, 9), "u1", {"photometric": "miniswhite", "resolution": (300, 150)}),
        ((8, 9), "u1", {"colormap": GREEN}),
        ((5, 8, 9), "i2", {"compression": "lzw", "predictor": True, "metadata": None}),
        ((5, 8, 9), "f4", {"compression": "zstd", "predictor": True, "byteorder": ">"}),
        ((5, 20, 40), "f8", {"bigtiff": True, "tile": (16, 16), "metadata": {"axes": "TYX"}}),
        ((5, 16, 16), "i4", {"volumetric": True, "tile": (16, 16)}),
        ((8, 9, 3), "u2", {"photometric": "rgb", "iccprofile": PROFILE, "resolutionunit": "centimeter"}),
        ((2, 3, 8, 9), "u2", {"photometric": "rgb", "planarconfig": "separate"}),
        ((4, 8, 9), "u2", {"photometric": "rgb", "planarconfig": "separate", "metadata": {"axes": "ZYX"}}),
        ((8, 9, 4), "u1", {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        ((8, 9, 4), "u1", {"photometric": "separated", "iccprofile": PROFILE}),
        ((8, 9, 5), "u2", {"photometric": "minisblack", "planarconfig": "contig"}),
        ((8, 9, 2), "u2", {}),
        ((2, 5, 8, 9), "u2", {"imagej": True, "metadata": {"axes": "TZYX"}}),
        ((2, 3, 8, 9, 3), "u1", {"imagej": True, "metadata": {"axes": "TZYXS"}}),
        ((5, 8, 9), "u2", {"imagej": True, "colormap": GREEN, "metadata": {"axes": "ZYX"}}),
        ((2, 70, 8, 9), "i1", {"ome": True, "metadata": {"axes": "CTYX"}}),
    ],
)
def test_a_tiff_comes_back_as_it_went_in(copy, shape, dtype, options):
    tifffile.imwrite("a.tif", pixels_of(*shape, dtype=dtype), **options)
    copy("a.tif")
    np.testing.assert_equal(described(RESULT), described("a.tif"))


@pytest.mark.parametrize("flag", ["", "--float"])
def test_imagej_keeps_calibration_colours_labels_and_regions(copy, flag):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "finterval": 2.5, "mode": "composite"}
    metadata |= {"LUTs": [GREEN.byteswap().astype("u1")] * 2, "Labels": ["α-actin", "nuclei"] * 6}
    metadata |= {"Ranges": (0, 9, 1, 8), "Info": "63× oil", "Overlays": [b"Iout" + bytes(60)] * 2}
    tifffile.imwrite("a.tif", pixels_of(2, 3, 2, 8, 9), imagej=True, byteorder=">", metadata=metadata)
    # ImageJ leaves out the tag for compression, so it is turned into one that says nothing.
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(b"\1\3\0\3\0\0\0\1", b"\1\7\0\3\0\0\0\1"))
    copy(f"a.tif {flag}")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile(RESULT) as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        np.testing.assert_array_equal(after.asarray(), before.asarray())
        assert "Compression" not in before.pages[0].tags
        assert after.series[0].dataoffset is not None


@pytest.mark.parametrize("imagej", [True, False])
def test_a_result_too_large_for_classic_tiff(copy, monkeypatch, imagej):
    monkeypatch.setattr(writing, "_MAX_CLASSIC_BYTES", 100)
    tifffile.imwrite("a.tif", pixels_of(5, 8, 9), imagej=imagej, metadata={"axes": "TYX"})
    copy("a.tif")
    with tifffile.TiffFile(RESULT) as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages)) == ((False, 1) if imagej else (True, 5))
        np.testing.assert_array_equal(tiff.asarray(), pixels_of(5, 8, 9))


def ome_elements(path):
    root = ElementTree.fromstring(tifffile.tiffcomment(path))
    return [(each.tag, each.attrib) for each in root.iterfind(".//*") if not each.tag.endswith("TiffData")]


def test_ome_keeps_every_position_with_its_metadata_and_pyramid(copy):
    metadata = {"axes": "CZYX", "PhysicalSizeX": 0.108, "PhysicalSizeXUnit": "µm", "PhysicalSizeZ": 0.3}
    metadata |= {"Channel": {"Name": ["α-actin", "<nuclei>"], "Color": [65535, -1]}, "SignificantBits": 12}
    large = pixels_of(2, 5, 32, 48)
    with tifffile.TiffWriter("a.ome.tif") as writer:
        writer.write(large, subifds=1, tile=(16, 16), metadata=metadata)
        writer.write(large[..., ::2, ::2], subfiletype=1, tile=(16, 16))
        writer.write(pixels_of(8, 9, dtype="u1"), metadata={"axes": "YX", "Name": "overview"})
    record = copy("a.ome.tif")
    assert ome_elements(RESULT) == ome_elements("a.ome.tif")
    np.testing.assert_equal(described(RESULT), described("a.ome.tif"))
    means = large.reshape(2, 5, 16, 2, 24, 2).mean(axis=(3, 5))
    np.testing.assert_allclose(tifffile.imread(RESULT, series=0, level=1), means, atol=0.5)
    assert {"model.msc", "models/2.msc", "images.tsv"} <= set(record["files"])

    copy("a.ome.tif --float --overwrite")
    assert tifffile.tiffcomment(RESULT).count('Type="float"') == 2
    assert "SignificantBits" not in tifffile.tiffcomment(RESULT)


def test_a_pyramid_is_made_anew_and_a_preview_is_said_to_be_dropped(copy):
    pixels = pixels_of(2, 32, 48)
    with tifffile.TiffWriter("a.tif") as writer:
        for step in (1, 2, 7):
            writer.write(pixels[:, ::step, ::step], subfiletype=int(step > 1), metadata=None)
    assert "lacks its 1 preview" in copy("a.tif")["warnings"][0]
    with tifffile.TiffFile(RESULT) as tiff:
        assert [level.shape for level in tiff.series[0].levels] == [(2, 32, 48), (2, 16, 24)]
    np.testing.assert_array_equal(msc.tl.denoise(RESULT, sigma=0), pixels)


def write_set(pixels, metadata_in=None):
    """A position for each row of `pixels`, and a file for each of its channels."""
    start = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    images = "".join(
        f'<Image ID="Image:{p}"><Pixels ID="Pixels:{p}" DimensionOrder="XYZCT" Type="uint16" SizeX="9" '
        'SizeY="8" SizeZ="5" SizeC="2" SizeT="1">'
        + "".join(
            f'<TiffData FirstC="{c}" IFD="0" PlaneCount="5">'
            f'<UUID FileName="{p}{c}.ome.tif">urn:uuid:{p}{c}</UUID></TiffData>'
            for c in range(2)
        )
        + "</Pixels></Image>"
        for p in range(2)
    )
    Path("set").mkdir()
    Path("set/all.companion.ome").write_text(f"{start.format('all')}{images}</OME>")
    for p, c in np.ndindex(2, 2):
        name = f"{p}{c}.ome.tif"
        body = images if metadata_in in (None, name) else f'<BinaryOnly MetadataFile="{metadata_in}"/>'
        xml = f"{start.format(name[:2])}{body}</OME>"
        tifffile.imwrite(f"set/{name}", pixels[p, c], description=xml, metadata=None)


@pytest.mark.parametrize("metadata_in", [None, "10.ome.tif", "all.companion.ome"])
def test_a_set_of_ome_files_becomes_one(copy, metadata_in):
    pixels = pixels_of(2, 2, 5, 8, 9)
    write_set(pixels, metadata_in)
    assert len(copy("set")["inputs"]) == 5
    (result,) = Path("out/denoised").iterdir()
    np.testing.assert_array_equal([tifffile.imread(result, series=n) for n in range(2)], pixels)
    assert "FileName" not in tifffile.tiffcomment(result)


def test_an_incomplete_set_is_never_filled_with_zeros(shell, copy):
    pixels = pixels_of(2, 2, 5, 8, 9)
    write_set(pixels)
    Path("set/00.ome.tif").unlink()
    assert "planes are in '00.ome.tif'" in shell.refuse("denoise set/01.ome.tif")
    Path("set/01.ome.tif").unlink()
    assert "'01.ome.tif', not found, are left out" in copy("set/10.ome.tif")["warnings"][0]
    np.testing.assert_array_equal(tifffile.imread(RESULT), pixels[1])


def test_a_turned_tiff_keeps_its_words_and_the_sides_of_a_pixel(copy):
    tags = [(274, "H", 1, 6), (315, "s", 0, "A. Author"), (286, "2I", 1, (3, 2)), (34682, "s", 0, "[Scan]")]
    pixels = pixels_of(8, 9)
    tifffile.imwrite("a.tif", pixels, resolution=(300, 150), description="Slide 4", extratags=tags)
    copy("a.tif")
    with tifffile.TiffFile(RESULT) as tiff:
        page = tiff.pages[0]
        np.testing.assert_array_equal(tiff.asarray(), np.rot90(pixels, -1))
        assert (page.resolution, page.description) == ((150, 300), "Slide 4")
        assert [page.tags.valueof(code) for code in (274, 315, 286)] == [None, "A. Author", (3, 2)]
        assert 34682 in page.tags


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_photograph_keeps_its_profile_resolution_and_exif(copy, name):
    exif, chunks = Image.Exif(), PngInfo()
    exif.update({272: "Camera", 274: 6})
    chunks.add_text("Comment", "Grüße")
    chunks.add(b"gAMA", (45455).to_bytes(4))
    details = {"icc_profile": PROFILE, "dpi": (300, 150), "exif": exif, "pnginfo": chunks, "comment": "Grüße"}
    Image.fromarray(pixels_of(8, 9, 3, dtype="u1")).save(name, **details)
    copy(name)
    with Image.open("out/denoised.png") as clean:
        assert (clean.info["icc_profile"], dict(clean.getexif())) == (PROFILE, {272: "Camera"})
        assert clean.info["dpi"] == pytest.approx((150, 300), abs=0.1)
        assert clean.info["Comment"] == "Grüße"
        assert clean.info.get("gamma") == (0.45455 if name == "a.png" else None)


def test_a_transparent_colour_stays_transparent(copy):
    pixels = pixels_of(8, 9, dtype="u1")
    Image.fromarray(pixels).save("a.png", transparency=int(pixels[0, 0]))
    copy("a.png")
    with Image.open("out/denoised.png") as clean:
        np.testing.assert_array_equal(np.asarray(clean)[..., 1] == 0, pixels == pixels[0, 0])


def test_what_png_cannot_hold_becomes_a_tiff_with_its_profile(copy):
    Path("deep.png").write_bytes(imagecodecs.png_encode(pixels_of(8, 9, 4)))
    copy("deep.png")
    np.testing.assert_array_equal(tifffile.imread(RESULT), pixels_of(8, 9, 4))
    Image.new("CMYK", (16, 16), (10, 60, 120, 200)).save("inks.jpg", icc_profile=PROFILE, dpi=(300, 300))
    copy("inks.jpg --overwrite")
    with Image.open(RESULT) as clean:
        assert (clean.mode, clean.info["icc_profile"], clean.info["dpi"]) == ("CMYK", PROFILE, (300, 300))
        assert clean.getpixel((0, 0)) == pytest.approx((10, 60, 120, 200), abs=2)


def test_memory_does_not_grow_with_the_length_of_a_series(copy):
    peaks = []
    for length in (240, 960):
        tifffile.imwrite("a.tif", pixels_of(length, 64, 64), imagej=True, metadata={"axes": "TYX"})
        tracemalloc.start()
        copy("a.tif --overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_bad_file_in_a_folder_is_named_and_loses_nothing_else(shell, picture):
    with Image.open("noisy.png") as noisy:
        noisy.save("noisy.jpg")
        noisy.save("=other.TIFF")
    for name in ("broken.tif", "notes.txt", "._noisy.png"):
        Path(name).write_text("no image")
    # The results lie inside the input, and are not taken for input the second time.
    for _ in range(2):
        result = shell.invoke("denoise . --sigma 0 --overwrite")
        assert result.exit_code == 1
        assert "1 file could not be denoised: 'broken.tif'" in result.output
        assert "'notes.txt'" in result.output
        written = sorted(path.name for path in Path("out/denoised").iterdir())
        assert written == ["=other.TIFF", "noisy.jpg.png", "noisy.png"]
    table = pd.read_table("out/images.tsv", index_col="file")
    assert "truncated, damaged" in table.loc["broken.tif", "error"]
    assert Path("out", table.loc["noisy.jpg", "model"]).is_file()
    assert "broken.tif" in shell.report
    assert "broken.tif" in json.loads(Path("out/run.json").read_text())["warnings"][0]


def test_a_folder_with_nothing_to_denoise_is_refused(shell):
    Path("images").mkdir()
    assert "holds no PNG" in shell.refuse("denoise images")
    Path("images/a.png").touch()
    assert "a.png is empty" in shell.invoke("denoise images").output.splitlines()[-1]
    assert not shell.out.exists()


@pytest.mark.parametrize("room", [1000, 2 * 64 * 64 + 20])
def test_a_failed_write_names_the_path_and_the_cause(shell, room):
    resource = pytest.importorskip("resource")
    tifffile.imwrite("a.tif", pixels_of(64, 64))
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        message = shell.refuse("denoise a.tif --sigma 0")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "Cannot write out/denoised.tif: File too large" in message

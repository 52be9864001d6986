"""The files of ScanImage and Micro-Manager, whole but not as their settings planned them."""

import shutil
import struct

import numpy as np
import pytest
import tifffile

import mscapps as msc
from mscapps.image.files import scanimage
from mscapps.image.files.opening import open_file

FRAMES = np.random.default_rng(0).integers(0, 999, (24, 8, 9), dtype="<i2")
NEW = "SI.hChannels.channelSave = 1\nSI.hStackManager."
OLD = "state.acq.numberOfChannelsSave="


def read(path):
    return msc.tl.denoise(path, sigma=0)


def write_scanimage(path, settings, frames=FRAMES):
    """Each page has its tags, its text and its pixels. Since 2016 it is BigTIFF, with the settings once."""
    big = settings.startswith("SI.")
    offset, count, entry = ("<Q", "<Q", "<HHQQ") if big else ("<I", "<H", "<HHII")
    text = settings.encode() + b"\0" * (2 + len(settings) % 2)
    data = b"II*\0" + struct.pack("<I", 8)
    if big:
        data = b"II+\0\10\0\0\0" + struct.pack("<QIIII", 32 + len(text), 117637889, 3, len(text), 0) + text
    for number, frame in enumerate(frames, 1):
        own = f"frameNumbers = {number:04}\0".encode() if big else text
        tags = {256: 9, 257: 8, 258: 16, 259: 1, 262: 1, 277: 1, 278: 8, 279: frame.nbytes, 339: 2}
        start = len(data) + sum(map(struct.calcsize, [count, offset, *[entry] * (len(tags) + 2 + big)]))
        entries = [(code, 4, 1, value) for code, value in (tags | {273: start + len(own)}).items()]
        entries += [(270, 2, len(own), start), *[(305, 2, len(text), 32)] * big]
        data += struct.pack(count, len(entries)) + b"".join(struct.pack(entry, *e) for e in sorted(entries))
        data += struct.pack(offset, (start + len(own) + frame.nbytes) * (number < len(frames)))
        data += own + frame.tobytes()
    path.write_bytes(data)
    return path


RECORDINGS = {
    "version 3": (f"{OLD}1\rstate.acq.numberOfFrames=24", {"T": 24}),
    "version 3 in colour": (f"{OLD}2\rstate.acq.numberOfFrames=12", {"T": 12, "C": 2}),
    "version 3 stack": (
        f"{OLD}2\rstate.acq.numberOfFrames=4\rstate.acq.numberOfZSlices=3",
        {"Z": 3, "T": 4, "C": 2},
    ),
    "version 4": ("scanimage.SI4.channelsSave = [1;2;4]\nscanimage.SI4.acqNumFrames = 8", {"T": 8, "C": 3}),
    "split": (f"{NEW}framesPerSlice = 800\nSI.hScan2D.logFramesPerFile = 24", {"T": 24}),
    "endless": ("SI.hChannels.channelSave = [1 2]\nSI.hStackManager.framesPerSlice = Inf", {"T": 12, "C": 2}),
    "longer than planned": (f"{NEW}framesPerSlice = 10", {"T": 24}),
    "stack switched off": (f"{NEW}enable = false\nSI.hStackManager.numSlices = 4", {"T": 24}),
    "averaged": (
        f"{NEW}framesPerSlice = 20\nSI.hStackManager.numSlices = 12\nSI.hScan2D.logAverageFactor = 10",
        {"Z": 12, "T": 2},
    ),
    "stopped stack": (f"{NEW}framesPerSlice = 3\nSI.hStackManager.numSlices = 50", {"Z": 8, "T": 3}),
    "stopped within a slice": (f"{NEW}framesPerSlice = 5\nSI.hStackManager.numSlices = 50", {"T": 24}),
    "volumes": (
        f"{NEW}numSlices = 5\nSI.hFastZ.enable = true\nSI.hFastZ.numDiscardFlybackFrames = 1",
        {"I": 4, "Z": 6},
    ),
}


@pytest.mark.parametrize(("settings", "sizes"), RECORDINGS.values(), ids=RECORDINGS)
def test_every_page_of_a_recording_is_read_in_its_place(tmp_path, settings, sizes):
    path = write_scanimage(tmp_path / "a.tif", settings)
    np.testing.assert_array_equal(read(path), FRAMES.reshape(*sizes.values(), 8, 9))
    with open_file(path) as file:
        assert file.positions[0].axes == "".join(sizes) + "YX"


def test_a_recording_too_large_for_its_links_keeps_its_last_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(scanimage, "MAX_LINKED_BYTES", 1000)
    np.testing.assert_array_equal(read(write_scanimage(tmp_path / "a.tif", f"{OLD}1")), FRAMES)


def test_a_last_frame_without_all_its_channels_is_left_out(tmp_path):
    with pytest.warns(UserWarning, match="only 1 of its 2 channels"):
        found = read(write_scanimage(tmp_path / "a.tif", f"{OLD}2", FRAMES[:-1]))
    np.testing.assert_array_equal(found, FRAMES[:-2].reshape(11, 2, 8, 9))


@pytest.mark.parametrize("settings", [f"{OLD}1", f"{NEW}framesPerSlice = 24"])
@pytest.mark.parametrize("n_bytes", [20, 1000])
def test_a_recording_that_was_cut_short_is_refused(tmp_path, settings, n_bytes):
    path = write_scanimage(tmp_path / "a.tif", settings)
    path.write_bytes(path.read_bytes()[:-n_bytes])
    with pytest.raises(ValueError, match=r"a\.tif.*truncated"):
        read(path)


def write_micro_manager(folder, positions, names):
    """Write each position into the file that `names` gives it. The metadata have no UUID of their own."""
    xml = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2015-01">'
    for p, name in enumerate(names):
        xml += (
            f'<Image ID="Image:{p}"><Pixels ID="Pixels:{p}" DimensionOrder="XYCZT" Type="int16" SizeX="9" '
            f'SizeY="8" SizeC="1" SizeZ="1" SizeT="12"><TiffData IFD="{12 * names[:p].count(name)}" '
            f'PlaneCount="12"><UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData></Pixels></Image>'
        )
    for name in set(names):
        pages = positions[np.equal(names, name)].reshape(-1, 8, 9)
        tag = (51123, "s", 0, f'{{"FileName": "{name}"}}', True)
        tifffile.imwrite(folder / name, pages, description=f"{xml}</OME>", metadata=None, extratags=[tag])


@pytest.mark.parametrize("names", [["run.tif", "run.tif"], ["run.tif", "other.tif"]])
def test_a_renamed_micro_manager_file_is_read_as_itself(tmp_path, names):
    positions = FRAMES.reshape(2, 12, 8, 9)
    write_micro_manager(tmp_path, positions, names)
    renamed = (tmp_path / "run.tif").rename(tmp_path / "control.tif")
    np.testing.assert_array_equal(read(renamed), positions)
    # A later recording takes the name that has become free.
    (tmp_path / "later").mkdir()
    write_micro_manager(tmp_path / "later", positions + 1, names)
    shutil.copy(tmp_path / "later/run.tif", tmp_path)
    np.testing.assert_array_equal(read(renamed), positions)

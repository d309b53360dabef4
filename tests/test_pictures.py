"""Deep pixels, DICOM and HEIC keep their contrast, on one scale across the set."""

import struct
import sys
import zlib

import numpy as np
import pillow_heif
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from ecsga_fastai.readers.pictures import common_span, open_upright
from ecsga_fastai.readers.userdata import Columns, read_user_data

RAMP = np.linspace(0, 1, 64 * 64).reshape(64, 64)


def deep_colour_png(path, pixels):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    rows = b"".join(b"\0" + row.repeat(3).astype(">u2").tobytes() for row in pixels)
    chunks = (
        chunk(b"IHDR", struct.pack(">IIBBBBB", 64, 64, 16, 2, 0, 0, 0)),
        chunk(b"IDAT", zlib.compress(rows)),
        chunk(b"IEND", b""),
    )
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


def dicom(path, pixels, kind="MONOCHROME2", **tags):
    scan = pydicom.Dataset()
    scan.set_pixel_data(pixels, kind, 8 * pixels.itemsize)
    scan.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    scan.update(tags)
    scan.save_as(path, enforce_file_format=True)


def plain(path, pixels):
    Image.fromarray(pixels).save(path)


KINDS = {
    "10 bits": ("png", plain, lambda x: (1023 * x).astype("uint16")),
    "12 bits": ("tif", plain, lambda x: (4095 * x).astype("uint16")),
    "16 bits": ("png", plain, lambda x: (65535 * x).astype("uint16")),
    "with an offset": ("png", plain, lambda x: (31_744 + 2000 * x).astype("uint16")),
    "signed": ("tif", plain, lambda x: (3000 * x - 1024).astype("int32")),
    "float": ("tif", plain, lambda x: (0.003 * x - 0.001).astype("float32")),
    "12-bit colour": ("png", deep_colour_png, lambda x: (4095 * x).astype("uint16")),
    "DICOM without an ending": ("1", dicom, lambda x: (3000 * x - 1000).astype("int16")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_contrast_is_kept_and_a_dimmer_picture_stays_dimmer(kind, tmp_path):
    ending, save, pixels = KINDS[kind]
    for i in range(8):
        (tmp_path / "ab"[i % 2]).mkdir(exist_ok=True)
        save(tmp_path / "ab"[i % 2] / f"{i}.{ending}", pixels(RAMP / (1 + i % 2)))
    data = read_user_data(tmp_path, Columns())
    bright, dim = (
        np.asarray(open_upright(data.inputs["path"].iloc[i], span=data.span), float)[..., 0] for i in (0, -1)
    )
    assert np.ptp(bright) > 127 and np.corrcoef(bright.ravel(), RAMP.ravel())[0, 1] > 0.999
    assert np.ptp(dim) == pytest.approx(np.ptp(bright) / 2, abs=2) and "one scale" in data.notes[0]


@given(st.floats(-1e5, 1e5), st.floats(1e-3, 1e5))
def test_a_scale_holds_its_range_and_wastes_little(low, width):
    start, end = common_span([(low, low + width)])
    assert start <= low and end + 1 >= low + width and end - start < 4 * max(width, abs(low) / 900)


def test_a_hot_pixel_does_not_darken_the_rest(tmp_path):
    pixels = (4095 * RAMP).astype("uint16")
    pixels[0, 0] = 65535
    plain(tmp_path / "a.png", pixels)
    assert np.median(open_upright(tmp_path / "a.png")) == pytest.approx(128, abs=1)


@pytest.mark.parametrize("kind", ["MONOCHROME1", "MONOCHROME2"])
def test_dicom_is_rescaled_windowed_and_made_positive(kind, tmp_path):
    stored = (1000 * RAMP).astype("uint16")
    dicom(
        path := tmp_path / "a.dcm",
        stored,
        kind,
        RescaleSlope=2,
        RescaleIntercept=-1000,
        WindowCenter=[40, 600],
        WindowWidth=[400, 2000],
    )
    expected = 255 * np.clip((2.0 * stored - 1000 - 39.5) / 399 + 0.5, 0, 1)  # The standard's formula, PS3.3 C.11.2.1.2
    assert np.allclose(
        np.asarray(open_upright(path))[..., 0], 255 - expected if kind[-1] == "1" else expected, atol=0.51
    )


def test_heic_is_read_or_its_extra_is_named(tmp_path, monkeypatch):
    for i in range(8):
        (tmp_path / "ab"[i % 2]).mkdir(exist_ok=True)
        pillow_heif.from_pillow(Image.new("RGB", (64, 64), (200, 30, 30))).save(tmp_path / "ab"[i % 2] / f"{i}.HEIC")
    path = read_user_data(tmp_path, Columns()).inputs["path"].iloc[0]
    assert np.allclose(open_upright(path).getpixel((9, 9)), (200, 30, 30), atol=4)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ValueError, match="`heic` extra.*pip install pillow-heif"):
        read_user_data(tmp_path, Columns())

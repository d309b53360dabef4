"""Deep pixels, DICOM and HEIC keep their contrast, on one scale across the set."""

import struct
import sys
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pydicom
import pytest
import tifffile
from helpers import write_images
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, PngImagePlugin

from ecsga_fastai.readers.pictures import PictureReader, common_span, open_upright, read_header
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


GREY = (255 * RAMP).round().astype("uint8")
COLOUR = np.dstack([GREY, GREY.T, 255 - GREY])
DEEP, DEEP_COLOUR = GREY.astype("uint16") * 257, COLOUR.astype("uint16") * 257
PALETTE = np.stack([np.arange(256), np.arange(256)[::-1], np.full(256, 9)]).astype("uint16")
HALF_CLEAR = np.where(np.arange(64) < 32, 0, 65535).astype("uint16") * np.ones((64, 1), "uint16")
TIFFS = {
    "white is zero": (65535 - DEEP, {"photometric": "miniswhite"}, GREY),
    "white is zero, big-endian": (65535 - DEEP, {"photometric": "miniswhite", "byteorder": ">"}, GREY),
    "white is zero, 8 bits": (255 - GREY, {"photometric": "miniswhite"}, GREY),
    "one bit": (GREY > 127, {"photometric": "minisblack"}, 255 * (GREY > 127)),
    "signed bytes": ((GREY.astype(int) - 128).astype("int8"), {}, GREY),
    "32 bits": (DEEP.astype("uint32") * 65537, {}, GREY),
    "half floats": (RAMP.astype("float16"), {}, GREY),
    "doubles": (RAMP, {}, GREY),
    "float colour": (COLOUR.astype("float32") / 255, {"photometric": "rgb"}, COLOUR),
    "deep colour in LZW": (DEEP_COLOUR, {"compression": "lzw"}, COLOUR),
    "planes": (DEEP_COLOUR.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, COLOUR),
    "five bands": (np.dstack([DEEP_COLOUR, DEEP, DEEP]), {"photometric": "minisblack", "planarconfig": 1}, COLOUR),
    "alpha": (np.dstack([DEEP, HALF_CLEAR]), {"extrasamples": [2]}, np.where(HALF_CLEAR, GREY, 255)),
    "palette": (GREY, {"colormap": PALETTE * 257}, PALETTE.T[GREY]),
    "palette of bytes": (GREY, {"colormap": PALETTE}, PALETTE.T[GREY]),
    "JPEG 2000": (COLOUR, {"compression": "jpeg2000"}, COLOUR),
    "turned": (np.rot90(DEEP), {"extratags": [(274, "H", 1, 6)]}, GREY),
    "turned bytes": (np.rot90(GREY), {"extratags": [(274, "H", 1, 6)]}, GREY),
}


def assert_shows(path, expected, span=None):
    assert np.allclose(open_upright(path, span=span), np.atleast_3d(expected), atol=1.01, rtol=0)


@pytest.mark.parametrize("kind", TIFFS)
def test_each_kind_of_tiff(kind):
    pixels, options, expected = TIFFS[kind]
    tifffile.imwrite("a.tif", pixels, **options)
    assert_shows("a.tif", expected)


@pytest.mark.parametrize("below", [None, 1])
def test_a_preview_in_front_is_passed_over(below):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.zeros((8, 8), "uint8"), subfiletype=1, subifds=below)
        file.write(GREY)
    assert_shows("a.tif", GREY)


def test_a_heic_thumbnail_changes_nothing():
    noise = Image.fromarray(np.random.default_rng(0).integers(255, size=(192, 256, 3), dtype="uint8"))
    for name, thumbnails in (("a.heic", []), ("b.heic", [86])):
        pillow_heif.from_pillow(noise).save(name, thumbnails=thumbnails)
    assert np.array_equal(PictureReader(32)("a.heic"), PictureReader(32)("b.heic"))


def test_sound_files_that_pillow_stumbles_on(tmp_path):
    (info := PngImagePlugin.PngInfo()).add_text("notes", "a" * 3_000_000, zip=True)
    Image.fromarray(GREY).save("long.png", pnginfo=info)
    assert_shows("long.png", GREY)
    (tmp_path / "deep.jpg").write_bytes(imagecodecs.jpeg8_encode(DEEP >> 4, 100, bitspersample=12))
    assert_shows("deep.jpg", GREY)
    turned, text_for_a_number = struct.pack("<HHII", 274, 3, 1, 6), struct.pack("<HHI4s", 282, 2, 3, b"72")
    exif = b"Exif\0\0II*\0\x08\0\0\0\x02\0" + turned + text_for_a_number + bytes(4)
    Image.fromarray(np.rot90(GREY)).save("odd.jpg", exif=exif, quality=100)
    assert_shows("odd.jpg", GREY)


@pytest.mark.parametrize("odd", [65535 * RAMP, 1e9 * RAMP, 4095 * RAMP - 1e6])
def test_one_odd_file_has_no_say_in_the_scale(odd, tmp_path):
    for i in range(12):
        (tmp_path / "ab"[i % 2]).mkdir(exist_ok=True)
        plain(tmp_path / "ab"[i % 2] / f"{i}.tif", (4095 * RAMP if i else odd).astype("float32"))
    data = read_user_data(tmp_path, Columns())
    assert data.span == (0, 4095) and "0.tif, lie far outside" in data.notes[1]
    assert np.ptp(open_upright("a/0.tif", span=data.span)) > 100


def tags(**values):
    (item := pydicom.Dataset()).update(values)
    return item


def test_an_enhanced_file_takes_its_tags_from_its_frame_and_from_those_shared():
    shared = tags(PixelValueTransformationSequence=[tags(RescaleSlope=2, RescaleIntercept=-1000)])
    frames = [tags(FrameVOILUTSequence=[tags(WindowCenter=centre, WindowWidth=511)]) for centre in (0, -744.5, 0)]
    pixels = np.stack([0 * GREY, GREY, 0 * GREY]).astype("uint16")
    dicom("a.dcm", pixels, SharedFunctionalGroupsSequence=[shared], PerFrameFunctionalGroupsSequence=frames)
    assert_shows("a.dcm", GREY)


def dicom_palette(colours):
    found = {}
    for name, table in zip(("Red", "Green", "Blue"), colours):
        found[f"{name}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        found[f"{name}PaletteColorLookupTableData"] = table.astype("<u2").tobytes()
    return found


WINDOW = {"WindowCenter": 128, "WindowWidth": 256}
DICOMS = {
    "palette": (GREY, "PALETTE COLOR", dicom_palette(PALETTE * 257), PALETTE.T[GREY]),
    "palette of bytes": (GREY, "PALETTE COLOR", dicom_palette(PALETTE), PALETTE.T[GREY]),
    "inverse": (GREY, "MONOCHROME2", WINDOW | {"PresentationLUTShape": "INVERSE"}, 255 - GREY),
    "inverse, said twice": (GREY, "MONOCHROME1", WINDOW | {"PresentationLUTShape": "INVERSE"}, 255 - GREY),
    "negative without a window": (65535 - DEEP // 16, "MONOCHROME1", {}, GREY),
    "empty tags": (DEEP // 16, "MONOCHROME2", {"RescaleSlope": None, "RescaleIntercept": None}, GREY),
    "sigmoid": (GREY, "MONOCHROME2", WINDOW | {"VOILUTFunction": "SIGMOID"}, 255 / (1 + np.exp(2 - GREY / 64))),
}


@pytest.mark.parametrize("kind", DICOMS)
def test_each_kind_of_dicom(kind):
    pixels, interpretation, more, expected = DICOMS[kind]
    dicom("a.dcm", pixels, interpretation, **more)
    assert_shows("a.dcm", expected, (0, 4095))


def test_dicom_without_a_header():
    dicom("a.dcm", GREY)
    scan = pydicom.dcmread("a.dcm")
    scan.preamble, scan.file_meta = None, pydicom.dataset.FileMetaDataset()
    scan.save_as("IM1", implicit_vr=True, little_endian=True)
    assert_shows("IM1", GREY)


def test_compressed_dicom_is_read_or_its_decoder_is_named(tmp_path, monkeypatch):
    dicom("a.dcm", DEEP)
    scan = pydicom.dcmread("a.dcm")
    scan.PixelData = pydicom.encaps.encapsulate([bytes(imagecodecs.jpegls_encode(DEEP))])
    scan.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
    scan.save_as(path := write_images(tmp_path / "pics", 9) / "class 0/packed.dcm")
    assert_shows(path, GREY)
    monkeypatch.setitem(sys.modules, "libjpeg", None)
    monkeypatch.setattr(pydicom.pixels.get_decoder(pydicom.uid.JPEGLSLossless), "_available", {})
    with pytest.raises(ValueError, match="packed.dcm needs the `dicom` extra.*pylibjpeg-libjpeg"):
        read_user_data(tmp_path / "pics", Columns())


def test_an_everyday_photo_is_its_central_square():
    Image.fromarray(COLOUR).resize((700, 400)).save("a.jpg")
    (expected := Image.open("a.jpg")).draft(None, (160, 160))
    assert PictureReader(160)("a.jpg") == ImageOps.fit(expected, (160, 160), Image.Resampling.BILINEAR)


@pytest.mark.parametrize("turn", range(1, 9))
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_turned_grey_tiff_is_upright(turn, compression):
    pixels, exif = (255 * RAMP[:40]).astype("uint8"), Image.Exif()
    exif[274] = turn
    Image.fromarray(pixels).save("twin.png", exif=exif)
    tifffile.imwrite("a.tif", pixels, compression=compression, extratags=[(274, 3, 1, turn, True)])
    assert np.array_equal(np.asarray(open_upright("a.tif"))[..., 0], ImageOps.exif_transpose(Image.open("twin.png")))


@pytest.mark.parametrize("program", ["ScanImage", "ImageJ"])
def test_a_microscope_s_stack_gives_its_first_page_and_tells_of_the_rest(program):
    stack = np.stack([255 * RAMP / n for n in range(1, 13)]).astype("uint8")
    if program == "ImageJ":
        tifffile.imwrite("a.tif", stack, imagej=True, truncate=True)
    for page in stack if program == "ScanImage" else ():
        tifffile.imwrite("a.tif", page, description="state.zoom=1", metadata=None, append="force")
    assert np.array_equal(np.asarray(open_upright("a.tif"))[..., 0], stack[0]) and read_header("a.tif").has_more


def test_a_long_comment_may_follow_the_pixels(tmp_path):
    Image.fromarray(pixels := (255 * RAMP).astype("uint8")).save(path := tmp_path / "a.png")
    data, text = path.read_bytes(), b"zTXtComment\0\0" + zlib.compress(b"a" * 3_000_000)
    chunk = struct.pack(">I", len(text) - 4) + text + struct.pack(">I", zlib.crc32(text))
    path.write_bytes(data[:-12] + chunk + data[-12:])
    assert np.array_equal(np.asarray(open_upright(path))[..., 0], pixels)

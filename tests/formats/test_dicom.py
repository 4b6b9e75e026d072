"""DICOM, written with highdicom and pydicom. OpenSlide and highdicom vouch for the slides."""

import json
import re
import shutil
import struct
from pathlib import Path

import fsspec
import highdicom
import imagecodecs
import numpy as np
import openslide
import pydicom
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import ImageCms
from pydicom import encaps, uid
from pydicom.dataset import Dataset, FileMetaDataset

import ppsd_dask
from ppsd_dask.evaluation.metrics import psnr
from ppsd_dask.formats import is_dicom_slide_folder, open_source, sniff
from ppsd_dask.geometry import Box
from ppsd_dask.picture.limits import Limits
from tests.support import grey, photo
from workflows.pictures import decoded, saved

LOW = "--effort", "low"
AS_IT_IS = "--assume-quality", "none"
PLAIN = uid.ExplicitVRLittleEndian
TWELVE_BITS = {"BitsAllocated": 16, "BitsStored": 12, "HighBit": 11}
SCAN = grey(32, 48).astype(np.uint16) * 15 + 3
IMAGE = photo(150, 200)
NAME = "Quixote^Alonso"
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SERIES = uid.generate_uid()


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return dataset


def jpeg(tile):
    return saved(tile, "JPEG", quality=20, subsampling=1, comment=NAME)


def jpeg2000(tile):
    return saved(tile, "JPEG2000", quality_layers=[25], irreversible=True, mct=1, no_jp2=True, comment=NAME)


def instance(frames, shape, syntax=uid.JPEGBaseline8Bit, pixel_data=None, **attributes):
    is_colour = len(shape) == 3
    dataset = item(
        SOPClassUID=uid.SecondaryCaptureImageStorage,
        SOPInstanceUID=uid.generate_uid(),
        SeriesInstanceUID=SERIES,
        PatientName=NAME,
        ImageComments=NAME,
        Rows=shape[0],
        Columns=shape[1],
        NumberOfFrames=len(frames),
        SamplesPerPixel=3 if is_colour else 1,
        PhotometricInterpretation="YBR_FULL_422" if is_colour else "MONOCHROME2",
        PlanarConfiguration=0,
        PixelRepresentation=0,
        BitsAllocated=8,
        BitsStored=8,
        HighBit=7,
    )
    dataset.update(attributes)
    dataset.PixelData = pixel_data or (encaps.encapsulate(frames) if syntax.is_encapsulated else b"".join(frames))
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def stored(dataset):
    dataset.save_as(buffer := pydicom.filebase.DicomBytesIO(), enforce_file_format=True)
    return buffer.getvalue()


def level(image=IMAGE, code=jpeg, *, places=None, flavour="VOLUME", planes=(), **attributes):
    """With `places`, a sparse one that has those tiles in that order."""
    padded = [np.pad(each, ((0, 63), (0, 63), (0, 0)), mode="edge") for each in (image, *planes)]
    corners = places or [(y, x) for y in range(0, image.shape[0], 64) for x in range(0, image.shape[1], 64)]
    measures = highdicom.PixelMeasuresSequence((0.0004, 0.0004), 0.001, 0.002)
    slide = {
        "SOPClassUID": uid.VLWholeSlideMicroscopyImageStorage,
        "ImageType": ["ORIGINAL", "PRIMARY", flavour, "NONE"],
        "TotalPixelMatrixRows": image.shape[0],
        "TotalPixelMatrixColumns": image.shape[1],
        "TotalPixelMatrixFocalPlanes": len(padded),
        "DimensionOrganizationType": "TILED_SPARSE" if places else "TILED_FULL",
        "SharedFunctionalGroupsSequence": [item(PixelMeasuresSequence=measures)],
        "OpticalPathSequence": [item(OpticalPathIdentifier="1", ICCProfile=PROFILE, ObjectiveLensPower=20)],
    }
    if places:
        positions = [highdicom.PlanePositionSequence("SLIDE", (0, 0, y + x), (x + 1, y + 1)) for y, x in places]
        slide["PerFrameFunctionalGroupsSequence"] = [item(PlanePositionSlideSequence=each) for each in positions]
    if code is jpeg2000:
        slide |= {"syntax": uid.JPEG2000, "PhotometricInterpretation": "YBR_ICT"}
    frames = [code(each[y : y + 64, x : x + 64]) for each in padded for y, x in corners]
    return instance(frames, (64, 64, 3), **slide | attributes)


def write_folder(folder, main):
    Path(folder).mkdir()
    label = level(photo(64, 64), flavour="LABEL")
    for name, dataset in {"a": label, "b.dcm": level(IMAGE[::2, ::2]), "c.dcm": main}.items():
        Path(folder, name).write_bytes(stored(dataset))
    return str(folder)


def seen_by_openslide(path):
    with openslide.OpenSlide(path) as opened:
        return (
            np.asarray(opened.read_region((0, 0), 0, opened.dimensions)),
            dict(opened.properties),
            opened.color_profile,
        )


def whole(source):
    return source.decoded(Box.around(source.info.shape))


def opened(dataset):
    return open_source(stored(dataset), Limits())


@pytest.mark.parametrize(("code", "given"), [(jpeg, "slide"), (jpeg2000, "slide/c.dcm")])
def test_a_slide_is_restored_without_the_patient_and_openslide_agrees(ppsd, code, given):
    write_folder("slide", level(code=code))
    before, said, _ = seen_by_openslide("slide/c.dcm")
    assert said["openslide.vendor"] == "dicom"
    assert psnr(before[..., :3], whole(open_source(given, Limits()))) > 45

    finished = ppsd("restore", given, "-o", "out.tif", "--record", "run.jsonl", "--json", *LOW)
    assert finished.status == 0, finished.err
    after, kept, profile = seen_by_openslide("out.tif")
    assert psnr(IMAGE, after[..., :3]) > psnr(IMAGE, before[..., :3]) + 0.1
    for name in ("mpp-x", "mpp-y", "objective-power"):
        assert float(kept[f"openslide.{name}"]) == pytest.approx(float(said[f"openslide.{name}"]))
    assert profile.tobytes() == PROFILE
    record = Path("run.jsonl").read_text()
    assert "the patient's attributes are not kept" in record
    told = finished.out + finished.err + record + json.dumps(ppsd_dask.inspect(given), default=str)
    assert b"Quixote" not in told.encode() + Path("out.tif").read_bytes()


def test_a_folder_is_one_input_only_if_it_holds_one_slide_and_no_other_picture(tmp_path):
    folder = write_folder(tmp_path / "slide", level())

    def is_slide(**others):
        for name, content in others.items():
            Path(folder, name).write_bytes(content)
        return is_dicom_slide_folder(folder, ["a", "b.dcm", "c.dcm", *others])

    assert is_slide(log=b"scanned")
    assert sniff(folder).is_image
    assert "the label" in open_source(folder, Limits()).info.left_out
    fsspec.filesystem("memory").put(folder, "dicom/slide", recursive=True)
    np.testing.assert_array_equal(whole(open_source("memory://dicom/slide", Limits())), whole(opened(level())))
    zipped = shutil.make_archive(tmp_path / "slides", "zip", tmp_path, "slide")
    assert open_source(f"zip://slide::{zipped}", Limits()).info.shape == IMAGE.shape[:2]
    assert not is_slide(photo=jpeg(IMAGE))
    assert not is_slide(second=stored(level(SeriesInstanceUID=uid.generate_uid())))
    with pytest.raises(ppsd_dask.InputError, match="label or overview, which may name the patient"):
        open_source(f"{folder}/a", Limits())


def test_a_sparse_slide_has_its_tiles_in_place_and_white_between():
    places = [(128, 192), (0, 64), (64, 0)]
    result, is_stored = ppsd_dask.restore(stored(level(places=places)), effort="low").image, np.zeros((150, 200), bool)
    for y, x in places:
        is_stored[y : y + 64, x : x + 64] = True
        assert psnr(IMAGE[y : y + 64, x : x + 64], result[y : y + 64, x : x + 64]) > 25
    assert (result[~is_stored] == 255).all()


@pytest.mark.parametrize("table", ["none", "basic", "extended", "overflowed"])
@pytest.mark.parametrize("fragments", [1, 3])
def test_frames_are_found_by_any_offset_table_or_none(table, fragments):
    dataset, expected = level(), whole(opened(level()))
    frames = list(encaps.generate_frames(dataset.PixelData, number_of_frames=12))
    data = bytearray(encaps.encapsulate(frames, fragments, has_bot=table in ("basic", "overflowed")))
    if table == "overflowed":
        struct.pack_into("<I", data, 8 + 4 * 11, 16)
    if table == "extended":
        data, dataset.ExtendedOffsetTable, dataset.ExtendedOffsetTableLengths = encaps.encapsulate_extended(frames)
    dataset.PixelData = bytes(data)
    np.testing.assert_array_equal(whole(opened(dataset)), expected)


def test_focal_planes_in_a_level_of_two_files_are_a_stack(tmp_path):
    dataset = level(planes=[IMAGE[::-1]], ConcatenationUID=uid.generate_uid())
    frames = list(encaps.generate_frames(dataset.PixelData, number_of_frames=24))
    for name, start, part in (("b", 0, frames[:17]), ("a", 17, frames[17:])):
        dataset.update({"ConcatenationFrameOffsetNumber": start, "NumberOfFrames": len(part)})
        dataset.PixelData = encaps.encapsulate(part)
        (tmp_path / name).write_bytes(stored(dataset))
    source = open_source(str(tmp_path), Limits())
    assert (source.stack.axes, source.info.metadata.axis("z").step) == ("z", 2)
    for plane, image in zip(source.stack.planes, (IMAGE, IMAGE[::-1]), strict=True):
        np.testing.assert_array_equal(whole(plane()), whole(opened(level(image))))
    with pytest.raises(ppsd_dask.InputError, match="name the folder"):
        open_source(str(tmp_path / "b"), Limits())


def test_a_loop_is_a_stack_in_time_and_each_frame_is_restored_as_a_jpeg(ppsd):
    frames = [jpeg(grey(45, 60)), jpeg(grey(45, 60)[::-1])]
    Path("loop").write_bytes(stored(instance(frames, (45, 60), FrameTime=40, PixelSpacing=[0.2, 0.3])))
    assert ppsd("restore", "loop", "-o", "out.tif", *LOW).err.count("the patient's attributes") == 1
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), [ppsd_dask.restore(each, effort="low").image for each in frames])
        assert all(each in tiff.ome_metadata for each in ('TimeIncrement="40', 'PhysicalSizeY="0.2"', 'SizeX="0.3"'))


def test_monochrome1_is_as_it_is_shown_and_a_message_gives_the_values_meant():
    frame = jpeg(grey(48, 64))
    attributes = {"PhotometricInterpretation": "MONOCHROME1", "RescaleSlope": 2, "RescaleIntercept": -100}
    source = opened(instance([frame], (48, 64), **attributes))
    assert np.abs(255 - whole(source)[..., 0].astype(int) - decoded(frame)).max() <= 1
    result = ppsd_dask.restore(stored(instance([frame], (48, 64), **attributes)), method="classic", effort="low")
    assert "the value meant is -2 x pixel + 410" in result.info.messages


@pytest.mark.parametrize("said", ["NO", "YES", "", None])
def test_the_patient_is_said_to_be_gone_only_if_no_text_is_burned_in(said):
    source = opened(instance([bytes(64)], (8, 8), PLAIN, **{} if said is None else {"BurnedInAnnotation": said}))
    assert ("none of the patient's details" in " ".join(source.info.messages)) == (said == "NO")


@pytest.mark.parametrize("photometric", ["MONOCHROME1", "MONOCHROME2"])
def test_a_scan_keeps_its_stored_numbers_with_slope_and_intercept(ppsd, photometric):
    meaning = {"RescaleSlope": 0.5, "RescaleIntercept": -1024, "PhotometricInterpretation": photometric}
    Path("ct").write_bytes(stored(instance([SCAN.tobytes()], SCAN.shape, PLAIN, **TWELVE_BITS, **meaning)))
    for name in ("a.tif", "a.zarr"):
        assert "0.5 x pixel - 1024" in ppsd("restore", "ct", "-o", name, *AS_IT_IS).err
    assert ppsd("restore", "a.tif", "-o", "again.tif").status == 0
    for name in ("a.tif", "again.tif"):
        with tifffile.TiffFile(name) as tiff:
            np.testing.assert_array_equal(tiff.asarray(), SCAN)
            assert tiff.pages.first.photometric == (photometric == "MONOCHROME2")
            assert all(each in tiff.gdal_metadata for each in ('"scale">0.5<', '"offset">-1024'))
    array = zarr.open_array("a.zarr/0", mode="r")
    np.testing.assert_array_equal(array[:], SCAN)
    assert (array.attrs["scale_factor"], array.attrs["add_offset"]) == (0.5, -1024)
    for name, depth, error in (("a.png", (), 1e-6), ("b.tif", ("--depth", 8), 4.1)):
        formula = re.search(r"is (\S+) x pixel (. \S+)", ppsd("restore", "ct", "-o", name, *depth, *AS_IT_IS).err)
        meant = float(formula[1]) * imagecodecs.imread(name) + float(formula[2].replace(" ", ""))
        np.testing.assert_allclose(meant, 0.5 * SCAN - 1024, atol=error)


@pytest.mark.parametrize("syntax", [uid.JPEG2000, uid.JPEGExtended12Bit])
def test_bits_stored_give_white_though_the_codestream_has_more(syntax):
    values = grey(64, 64).astype(np.uint16) * 4
    if syntax == uid.JPEG2000:
        frame = imagecodecs.jpeg2k_encode(values, 72, codecformat="j2k", reversible=False)
    else:
        frame = imagecodecs.jpeg8_encode(values, 60, bitspersample=12)
    depth = {"BitsAllocated": 16, "BitsStored": 10, "HighBit": 9, "PhotometricInterpretation": "MONOCHROME1"}
    dataset, shown = instance([frame], values.shape, syntax, **depth), (1023.0 - values) * 64
    before, after = whole(opened(dataset))[..., 0], ppsd_dask.restore(stored(dataset), effort="low").image
    assert np.std(after - shown) < np.std(before - shown) < 2000
    assert abs(np.mean(after - shown)) < 100


def test_high_bit_says_where_the_stored_bits_lie():
    dataset = instance([(SCAN << 3 | 0x8005).tobytes()], SCAN.shape, PLAIN, **TWELVE_BITS | {"HighBit": 14})
    np.testing.assert_array_equal(whole(opened(dataset))[..., 0] >> 4, SCAN)


@pytest.mark.parametrize(
    ("syntax", "options", "said"),
    [
        (uid.JPEGLosslessSV1, {"lossless": True, "outcolorspace": "RGB"}, "YBR_FULL_422"),
        (uid.JPEGBaseline8Bit, {"level": 95, "outcolorspace": "RGB"}, "YBR_FULL"),
        (uid.JPEGBaseline8Bit, {"level": 95, "subsampling": (1, 1)}, "RGB"),
    ],
)
def test_a_codestreams_own_markers_decide_its_colours(syntax, options, said):
    image = photo(32, 48)
    frame = imagecodecs.jpeg8_encode(image, colorspace="RGB", **options)
    assert psnr(image, whole(opened(instance([frame], image.shape, syntax, PhotometricInterpretation=said)))) > 35


@pytest.mark.parametrize("kind", ["deflated", "big-endian", "1 bit", "32 bits", "float"])
def test_rare_layouts_are_read_as_pydicom_reads_them(kind, tmp_path):
    values = np.stack([grey(5, 7), grey(5, 7)[::-1]])
    syntax = {"deflated": uid.DeflatedExplicitVRLittleEndian, "big-endian": uid.ExplicitVRBigEndian}.get(kind, PLAIN)
    dataset = instance([each.tobytes() for each in values], (5, 7), syntax)
    if kind == "big-endian":
        dataset["PixelData"].VR = "OW"
    elif kind == "1 bit":
        dataset.update({"BitsAllocated": 1, "BitsStored": 1, "PixelData": pydicom.pixels.pack_bits(values % 2)})
    elif kind == "32 bits":
        dataset.update({"BitsAllocated": 32, "BitsStored": 32, "PixelData": (values * np.uint32(2**24)).tobytes()})
    elif kind == "float":
        del dataset.PixelData, dataset.BitsStored, dataset.HighBit, dataset.PixelRepresentation
        dataset.update({"BitsAllocated": 32, "FloatPixelData": (values / np.float32(7) - 9).tobytes()})
    (tmp_path / "a").write_bytes(stored(dataset))
    ppsd_dask.restore_files([tmp_path / "a"], tmp_path / "a.tif", assume_quality="none")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), pydicom.dcmread(tmp_path / "a").pixel_array)


def test_signed_values_stay_what_they_are(ppsd):
    values = grey(96, 96).astype(np.int16) * 8 - 1000
    frame = imagecodecs.jpeg2k_encode(values, 60, codecformat="j2k", reversible=False)
    depth = {"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 1}
    Path("ct").write_bytes(stored(instance([frame], (96, 96), uid.JPEG2000, **depth)))
    assert ppsd("restore", "ct", "-o", "out.tif", *LOW).status == 0
    before, after = imagecodecs.jpeg2k_decode(frame).astype(float), tifffile.imread("out.tif")
    assert after.dtype == np.int16
    assert 0 < np.mean((after - values.astype(float)) ** 2) < np.mean((before - values) ** 2)


@pytest.mark.parametrize(
    "syntax", [uid.ImplicitVRLittleEndian, uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless]
)
@pytest.mark.parametrize("image", [photo(32, 48), grey(32, 48).astype(np.uint16) * 200])
def test_highdicoms_lossless_frames_are_read_exactly(syntax, image):
    photometric = "MONOCHROME2" if image.ndim == 2 else "YBR_RCT" if syntax == uid.JPEG2000Lossless else "RGB"
    bits = 8 * image.itemsize
    if syntax == uid.JPEG2000Lossless:  # for which highdicom needs a further package
        frame = imagecodecs.jpeg2k_encode(image, codecformat="j2k", reversible=True)
    else:
        frame = highdicom.frame.encode_frame(
            image, syntax, bits, bits, photometric, planar_configuration=0 if image.ndim == 3 else None
        )
    depth = {"BitsAllocated": bits, "BitsStored": bits, "PhotometricInterpretation": photometric}
    np.testing.assert_array_equal(whole(opened(instance([frame], image.shape, syntax, **depth))), np.atleast_3d(image))


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        ({"syntax": uid.MPEG4HP41}, "MPEG-4.*does not read"),
        ({"SOPClassUID": uid.BasicTextSRStorage}, "holds no image"),
        ({"BitsAllocated": 7}, "8 bits in samples of 7"),
        ({"NumberOfFrames": 11}, "claims 11 frames, and holds 12"),
        ({"TotalPixelMatrixRows": 2**31}, "claims .* tiles"),
        ({"places": [(0, 0), (0, 50)]}, "does not stitch"),
    ],
)
def test_what_is_not_read_is_named(attributes, words):
    with pytest.raises(ppsd_dask.InputError, match=words):
        opened(level(**attributes))


SMALL = stored(level(IMAGE[:64, :100], places=[(0, 0), (0, 64)], OpticalPathSequence=[]))


@given(share=st.floats(0, 0.99), edits=st.lists(st.tuples(st.integers(132, 1400), st.integers(0, 255)), max_size=4))
def test_cut_and_altered_files_get_one_line_without_the_patient(share, edits):
    with pytest.raises(ppsd_dask.InputError):
        open_source(SMALL[: int(share * len(SMALL))], Limits())
    data = bytearray(SMALL)
    for place, value in edits:
        data[place] = value
    try:
        told = str(open_source(bytes(data), Limits()).info)
    except ppsd_dask.InputError as error:
        told = str(error)
    assert "Quixote" not in told
    assert "\n" not in told

import base64
import cProfile
import io
import re
import zlib

import numpy as np
import pikepdf
import pytest
from pikepdf import Dictionary, Name
from PIL import Image

from ppsd_dask.containers import read_container_stamp
from ppsd_dask.errors import UnreadableError
from tests.containers.support import add_page, coded, image_in, members_of, rewritten, saved
from tests.support import grey, photo

OLD, NEW, GREY = coded(photo(), quality=10), coded(photo(), quality=90), coded(grey())


def decoded(data):
    return np.asarray(Image.open(io.BytesIO(data)))


def one_page(data=OLD, **entries):
    pdf = pikepdf.new()
    add_page(pdf, image_in(pdf, data, **entries))
    return pdf


def form_of(pdf, image):
    return pdf.make_stream(b"/In Do", Subtype=Name.Form, BBox=[0, 0, 1, 1], Resources={"/XObject": {"/In": image}})


def first_image(data):
    with pikepdf.open(io.BytesIO(data)) as pdf:
        assert pdf.check_pdf_syntax() == []
        image = pdf.pages[0].Resources.XObject.Im1
        return image.read_raw_bytes(), set(image.keys())


def test_images_count_once_wherever_they_are_drawn_and_masks_never():
    pdf = pikepdf.new()
    shared = image_in(pdf, OLD, SMask=image_in(pdf, GREY, "/DeviceGray"))
    add_page(pdf, shared)
    add_page(pdf, form_of(pdf, shared))
    page = add_page(pdf, form_of(pdf, image_in(pdf, OLD)))
    page.Resources.ExtGState = {"/G": {"/SMask": {"/S": Name.Luminosity, "/G": form_of(pdf, image_in(pdf, OLD))}}}
    add_page(pdf, shared).Annots = [Dictionary(Subtype=Name.Stamp, AP={"/N": form_of(pdf, image_in(pdf, OLD))})]
    add_page(pdf, shared).Resources.Pattern = {"/P": form_of(pdf, image_in(pdf, OLD))}
    source = saved(pdf, object_stream_mode=pikepdf.ObjectStreamMode.generate)
    assert [name for name, _ in members_of(source)] == ["page 1, Im1", "page 3, In", "page 4, In", "page 5, In"]
    result = rewritten(source, {"page 1, Im1": NEW, "page 4, In": NEW})
    assert [result.count(each) for each in (NEW, OLD, GREY)] == [2, 3, 1]


@pytest.mark.parametrize(
    ("entries", "why"),
    [({"Mask": [0, 9] * 3}, "keyed"), ({"ColorSpace": [Name.Indexed, Name.DeviceRGB, 0, b"abc"]}, "palette")],
)
def test_images_whose_exact_samples_matter_stay(entries, why):
    assert why in members_of(saved(one_page(**entries)))[0][1]


def test_filters_around_a_jpeg_are_undone():
    pdf = one_page()
    wrapped = base64.a85encode(zlib.compress(OLD)) + b"~>"
    pdf.pages[0].Resources.XObject.Im1.write(wrapped, filter=[Name.ASCII85Decode, Name.FlateDecode, Name.DCTDecode])
    assert np.array_equal(decoded(members_of(saved(pdf))[0][1]), decoded(OLD))
    assert first_image(rewritten(saved(pdf), {"page 1, Im1": NEW}))[0] == NEW
    assert first_image(rewritten(saved(pdf)))[0] == wrapped


def test_the_pdfs_colour_transform_goes_out_with_the_image_and_not_back():
    plain = coded(photo(), keep_rgb=True, quality=95)
    unmarked = plain[:2] + plain[18:].replace(b"R\x11\0G\x11\0B\x11", b"\1\x11\0\2\x11\0\3\x11").replace(
        b"\3R\0G\0B\0", b"\3\1\0\2\0\3\0"
    )
    assert b"Adobe" not in unmarked and np.abs(decoded(unmarked) - photo().astype(int)).mean() > 20
    source = saved(one_page(unmarked, DecodeParms={"/ColorTransform": 0}))
    assert np.array_equal(decoded(members_of(source)[0][1]), decoded(plain))
    assert "/DecodeParms" not in first_image(rewritten(source, {"page 1, Im1": NEW}))[1]
    assert "/DecodeParms" in first_image(rewritten(source))[1]


def test_an_orientation_that_the_pdf_ignores_is_hidden_and_put_back():
    (exif := Image.Exif())[0x0112] = 6
    source = saved(one_page(coded(photo(), exif=exif)))
    assert b"Exif" not in members_of(source)[0][1]
    data, _ = first_image(rewritten(source, {"page 1, Im1": NEW}))
    assert Image.open(io.BytesIO(data)).getexif()[0x0112] == 6
    assert np.array_equal(decoded(data), decoded(NEW))


@pytest.mark.parametrize("is_bare", [False, True])
def test_only_the_codestream_of_jpeg_2000_is_replaced(is_bare):
    old, new = coded(photo(), "JPEG2000", quality_layers=[40], no_jp2=is_bare), coded(photo(), "JPEG2000")
    source = saved(one_page(old))
    assert np.array_equal(decoded(members_of(source)[0][1]), decoded(old))
    data, _ = first_image(rewritten(source, {"page 1, Im1": new}))
    assert data[:40] == old[:40] and np.array_equal(decoded(data), photo())


def test_signed_encrypted_and_cut_files_are_refused():
    pdf = one_page()
    pdf.Root.AcroForm = Dictionary(Fields=[Dictionary(FT=Name.Sig)])
    whole = saved(pdf)
    assert len(members_of(whole)) == 1
    refused = [("cut off", whole[:-200])]
    refused += [("encrypted", saved(pdf, encryption=pikepdf.Encryption("owner", user, R=4))) for user in ("", "word")]
    pdf.Root.AcroForm.Fields[0].V = Dictionary(ByteRange=[0, 1, 2, 3], Contents=b"\0")
    for why, data in [*refused, ("signed", saved(pdf))]:
        with pytest.raises(UnreadableError, match=why):
            rewritten(data)


@pytest.mark.parametrize("streams", [pikepdf.ObjectStreamMode.disable, pikepdf.ObjectStreamMode.generate])
def test_a_wrong_table_of_objects_is_mended_and_told(streams):
    source = re.sub(rb"startxref\n\d+", b"startxref\n7", saved(one_page(), object_stream_mode=streams))
    told = ["warning: its structure had faults, which are mended as far as qpdf can; look it over"]
    assert first_image(rewritten(source, {"page 1, Im1": NEW}, messages=told))[0] == NEW


def test_a_linearised_file_with_a_prefix_is_replaced_in_too():
    source = b"\n\n" + saved(one_page(), linearize=True)
    told = ["it is no longer linearised for fast web view"]
    assert first_image(rewritten(source, {"page 1, Im1": NEW}, messages=told))[0] == NEW


def test_an_edited_result_has_no_stamp():
    result = rewritten(rewritten(saved(one_page())))
    assert result.count(b"ppsd-dask result") == 1
    edited = saved(pikepdf.open(io.BytesIO(result)))
    assert read_container_stamp(edited, edited[:512]) is None


def test_dropped_revisions_are_named():
    def with_update(data, table):
        previous, root = re.search(rb"startxref\n(\d+)\n%%EOF\n\Z", data)[1], re.search(rb"/Root \d+ 0 R", data)[0]
        trailer = b"trailer\n<< %b %b /Prev %b >>" % (root, re.search(rb"/Size \d+", data)[0], previous)
        return data + b"xref\n%b%b\nstartxref\n%d\n%%%%EOF\n" % (table, trailer, len(data))

    as_word_saves_it = with_update(saved(one_page()), b"0 0\n")
    rewritten(as_word_saves_it, messages=[])
    edited = with_update(as_word_saves_it, b"0 1\n0000000000 65535 f \n")
    told = ["its earlier revision is left out: the result holds only the document as it was last saved"]
    assert rewritten(edited, messages=told).count(b"%%EOF") == 1


@pytest.mark.parametrize("shared", ["/Resources", "/XObject"])
def test_resources_that_all_pages_share_are_walked_once(shared):
    def calls_to_open(pages):
        pdf = pikepdf.new()
        images = Dictionary({f"/Im{number}": image_in(pdf, GREY) for number in range(pages)})
        resources = Dictionary(XObject=pdf.make_indirect(images) if shared == "/XObject" else images)
        resources = pdf.make_indirect(resources) if shared == "/Resources" else resources
        for _ in range(pages):
            pdf.add_blank_page().Resources = resources
        source = saved(pdf)
        with cProfile.Profile() as profile:
            assert len(members_of(source)) == pages
        return sum(each.callcount for each in profile.getstats())

    assert calls_to_open(200) < 4.2 * calls_to_open(50)

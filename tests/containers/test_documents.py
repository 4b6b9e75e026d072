"""PDFs and office documents through the command, judged by independent readers."""

import io
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pikepdf
import pytest
from PIL import Image

from tests.containers.support import add_page, coded, image_in, members_of, saved
from tests.support import needs_data, photo, program, write
from workflows.data import DATA

LOW = "--effort", "low"
CLEAN = photo(64, 80)


def output_of(name, *arguments):
    return subprocess.run([program(name), *map(str, arguments)], capture_output=True, check=True).stdout


def rendered(path, page=1, dpi=72):
    image = Image.open(io.BytesIO(output_of("pdftoppm", "-r", dpi, "-f", page, "-l", page, path)))
    return np.asarray(image).astype(float)


def assert_sound(result, source):
    output_of("qpdf", "--check", result)
    assert output_of("pdftotext", "-bbox", result, "-") == output_of("pdftotext", "-bbox", source, "-")


def pages_of_every_colour(jpeg, jpeg_2000):
    (turned := Image.Exif())[0x0112] = 6
    pdf, ink = pikepdf.new(), coded(CLEAN, mode="CMYK", **jpeg)
    for image in (
        image_in(pdf, coded(CLEAN, exif=turned, **jpeg)),
        image_in(pdf, ink, "/DeviceCMYK", Decode=[1, 0] * 4),
        image_in(pdf, coded(CLEAN, keep_rgb=True, **jpeg), DecodeParms={"/ColorTransform": 0}),
        image_in(pdf, coded(255 - CLEAN, mode="L", **jpeg), "/DeviceGray", Decode=[1, 0]),
        image_in(pdf, coded(CLEAN, "JPEG2000", **jpeg_2000)),
    ):
        add_page(pdf, image, CLEAN.shape[1::-1])
    return saved(pdf)


def test_every_page_renders_closer_to_its_original(ppsd):
    coarse = pages_of_every_colour({"quality": 10}, {"quality_layers": [25], "irreversible": True, "mct": 1})
    write({"a.pdf": coarse, "clean.pdf": pages_of_every_colour({"quality": 100, "subsampling": 0}, {})})
    assert ppsd("restore", "a.pdf", "--format", "png", *LOW).status == 0
    assert_sound("a.restored.pdf", "a.pdf")
    for page in range(1, 6):
        clean, before, after = (rendered(name, page) for name in ("clean.pdf", "a.pdf", "a.restored.pdf"))
        assert np.mean((after - clean) ** 2) < np.mean((before - clean) ** 2), page


def test_an_encrypted_pdf_gets_one_line(ppsd):
    add_page(pdf := pikepdf.new(), image_in(pdf, coded(CLEAN)))
    write({"a.pdf": saved(pdf, encryption=pikepdf.Encryption("owner", ""))})
    ppsd("restore", "a.pdf").assert_refused("a.pdf", "encrypted")
    assert [each.name for each in Path().iterdir()] == ["a.pdf"]


def test_a_word_document_keeps_all_but_its_pictures_bytes(ppsd):
    import docx

    document = docx.Document()
    document.add_paragraph("A caption")
    document.add_picture(io.BytesIO(coded(CLEAN, quality=10)))
    document.save("a.docx")
    assert ppsd("restore", "a.docx", "--format", "png", *LOW).status == 0
    result = docx.Document("a.restored.docx")
    assert result.paragraphs[0].text == "A caption"
    (picture,) = (part.image for part in result.part.package.image_parts)
    assert (picture.content_type, picture.px_height, picture.px_width) == ("image/jpeg", *CLEAN.shape[:2])
    old, new = zipfile.ZipFile("a.docx"), zipfile.ZipFile("a.restored.docx")
    assert new.namelist() == old.namelist()
    assert [name for name in old.namelist() if "media" in name and old.read(name) != new.read(name)] == [
        "word/media/image1.jpg"
    ]


@needs_data
@pytest.mark.parametrize("name", ["graph_ocred.pdf", "lichtenstein.pdf"])
def test_public_pdfs_keep_their_text_and_colours(ppsd, name):
    source = DATA / "faults/public" / name
    assert ppsd("restore", source, "-o", name, *LOW).status == 0
    assert_sound(name, source)
    assert members_of(Path(name).read_bytes()) != members_of(source.read_bytes())
    assert np.abs(rendered(name, dpi=20) - rendered(source, dpi=20)).mean() < 2

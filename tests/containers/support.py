import io
import tarfile
import zipfile

import pikepdf
from PIL import Image

from ppsd_dask.containers import Replacement, open_container, read_container_stamp

STAMP = "ppsd-dask result v2 " + "0" * 32 + " 00000000 (a test)"


def members_of(data):
    with open_container(data) as container:
        return [(each.name, each.kept or each.read()) for each in container.members()]


def rewritten(data, new=None, suffix=None, stamp=STAMP, messages=()):
    """The container with the members named in `new` replaced. Checks its stamp, its messages, and that it repeats."""
    with open_container(data) as container:
        chosen = [Replacement(m.number, new[m.name], suffix) for m in container.members() if m.name in (new or {})]
        first, second = io.BytesIO(), io.BytesIO()
        assert container.write(first, chosen, stamp) == list(messages)
        container.write(second, chosen, stamp)
    result = first.getvalue()
    assert result == second.getvalue()
    assert read_container_stamp(result, result[:512]) == stamp
    return result


def bound_names(data, suffix):
    with open_container(data) as container:
        bound = container.bound_to_their_names(suffix)
        return [each.name for each in container.members() if each.number in bound]


def coded(pixels, kind="JPEG", mode=None, **options):
    image = Image.fromarray(pixels)
    (image.convert(mode) if mode else image).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def image_in(pdf, data, colours="/DeviceRGB", **entries):
    width, height = Image.open(io.BytesIO(data)).size
    coding = pikepdf.Name.DCTDecode if data.startswith(b"\xff\xd8") else pikepdf.Name.JPXDecode
    usual = {"Subtype": pikepdf.Name.Image, "Filter": coding, "ColorSpace": pikepdf.Name(colours)}
    return pdf.make_stream(data, Width=width, Height=height, BitsPerComponent=8, **usual | entries)


def add_page(pdf, drawn, size=(160, 128)):
    """A page that `drawn`, an image or a form, fills, with a hidden word."""
    page = pdf.add_blank_page(page_size=size)
    font = pikepdf.Dictionary(Type=pikepdf.Name.Font, Subtype=pikepdf.Name.Type1, BaseFont=pikepdf.Name.Helvetica)
    page.Resources = pikepdf.Dictionary(XObject={"/Im1": drawn}, Font={"/F": font})
    page.Contents = pdf.make_stream(b"q %d 0 0 %d 0 0 cm /Im1 Do Q BT 3 Tr /F 9 Tf 9 9 Td (hidden) Tj ET" % size)
    return page


def saved(pdf, **options):
    pdf.save(file := io.BytesIO(), compress_streams=False, **options)
    return file.getvalue()


def tar_of(files, links=(), **options):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", **options) as archive:
        for name, data in files:
            info = tarfile.TarInfo(name)
            info.size, info.mtime, info.uname, info.mode = len(data), 1234567890.25, "ada", 0o640
            archive.addfile(info, io.BytesIO(data))
        for name, kind, target in links:
            info = tarfile.TarInfo(name)
            info.type, info.linkname = kind, target
            archive.addfile(info)
    return file.getvalue()


def zip_of(files, method=zipfile.ZIP_DEFLATED, comment=b"", kind=io.BytesIO):
    with zipfile.ZipFile(file := kind(), "w") as archive:
        archive.comment = comment
        for name, data in files:
            info = zipfile.ZipInfo(name, (2001, 2, 3, 4, 5, 6))
            info.comment, info.extra = b"a note", b"\xfe\xca\1\0!"
            archive.writestr(info, data, method)
    return file.getvalue()

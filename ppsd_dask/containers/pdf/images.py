"""Which of a PDF's objects are lossy images, what they are called, and which must stay."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeGuard

import pikepdf
from pikepdf import Array, Dictionary, Name, Stream

from ..base import MAX_MEMBER_BYTES, too_large

Id = tuple[int, int]
JPEG, JPEG_2000 = "/DCTDecode", "/JPXDecode"
_FULL_NAMES = {"/DCT": JPEG, "/Fl": "/FlateDecode", "/A85": "/ASCII85Decode", "/AHx": "/ASCIIHexDecode"}
_NEVER_LARGER = ("/ASCII85Decode", "/ASCIIHexDecode")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Array) else [] if value is None else [value]


def _entry(holder: Any, key: str) -> Any:
    return holder.get(key) if isinstance(holder, Dictionary | Stream) else None


def filters(image: Stream) -> list[str]:
    return [_FULL_NAMES.get(str(each), str(each)) for each in _listed(image.get("/Filter"))]


def parameters(image: Stream, index: int, key: str) -> Any:
    """Return an entry of `/DecodeParms`, for the filter at `index`."""
    listed = _listed(image.get("/DecodeParms"))
    return _entry(listed[index], key) if listed and index < len(listed) else None


def is_lossy_image(each: Any) -> TypeGuard[Stream]:
    is_image = isinstance(each, Stream) and each.get("/Subtype") == Name.Image
    return is_image and filters(each)[-1:] in ([JPEG], [JPEG_2000])


def coded_data(image: Stream) -> bytes:
    """Return the JPEG or JPEG 2000, without the filters around it. qpdf would expand them with no limit."""
    data = image.read_raw_bytes()
    for name in filters(image)[:-1]:
        if name in _NEVER_LARGER:
            with pikepdf.new() as scratch:
                data = scratch.make_stream(data, Filter=Name(name)).read_bytes()
        else:
            data = zlib.decompressobj().decompress(data, MAX_MEMBER_BYTES + 1)
        if len(data) > MAX_MEMBER_BYTES:
            raise too_large()
    return data


def _drawn_by(holder: Any, seen: set[Id]) -> Iterator[tuple[str, Stream]]:
    """Yield each stream not yet `seen` that a page or form may draw, at any depth, with its name."""

    def unseen(holder: Any, key: str) -> Any:
        """Return an entry, unless it was met before. Thousands of pages may share one list of all images."""
        value = _entry(holder, key)
        if isinstance(value, Dictionary | Array) and value.is_indirect:
            if value.objgen in seen:
                return None
            seen.add(value.objgen)
        return value

    pending = [holder]
    while pending:
        holder = pending.pop()
        resources = unseen(holder, "/Resources")
        groups = [unseen(resources, kind) for kind in ("/XObject", "/Pattern")]
        for appearances in (unseen(note, "/AP") for note in _listed(unseen(holder, "/Annots"))):
            groups += [appearances, unseen(appearances, "/N")]
        for group in groups:
            for name, each in sorted(group.items()) if isinstance(group, Dictionary) else ():
                if isinstance(each, Stream) and each.objgen not in seen:
                    seen.add(each.objgen)
                    pending.append(each)
                    yield name[1:], each


def names(pdf: pikepdf.Pdf) -> dict[Id, str]:
    """Name each drawn stream by the first page that draws it, in the order of the pages."""
    seen: set[Id] = set()
    return {
        each.objgen: f"page {number}, {name}"
        for number, page in enumerate(pdf.pages, 1)
        for name, each in _drawn_by(page.obj, seen)
    }


def _dictionaries(objects: Iterable[Any]) -> Iterator[Any]:
    """Yield the dictionaries and streams among the objects, and the direct ones within them."""
    pending = list(objects)
    while pending:
        each = pending.pop()
        if isinstance(each, Dictionary | Stream):
            yield each
            inner = [value for _, value in each.items()]
        else:
            inner = list(each) if isinstance(each, Array) else []
        pending += (value for value in inner if isinstance(value, Dictionary | Array) and not value.is_indirect)


def masks(pdf: pikepdf.Pdf) -> set[Id]:
    """Return the ids of images' masks, and of all that the soft masks of graphics states draw."""
    found: set[Id] = set()
    drawn: set[Id] = set()
    for each in _dictionaries(pdf.objects):
        for mask in (each.get("/SMask"), each.get("/Mask")):
            if isinstance(mask, Stream):
                found.add(mask.objgen)
            found.update(image.objgen for _, image in _drawn_by(_entry(mask, "/G"), drawn))
    return found


def signed(pdf: pikepdf.Pdf) -> bool:
    """Return True if the PDF is signed. An empty signature field does not count."""
    return any(
        "/ByteRange" in each or (each.get("/FT") == Name.Sig and "/V" in each) for each in _dictionaries(pdf.objects)
    )


def obstacle(image: Stream) -> str | None:
    """Return why an image must keep its samples, or None if it may be restored."""
    if isinstance(image.get("/Mask"), Array):
        return "some of its colours are keyed as transparent"
    if _listed(image.get("/ColorSpace"))[:1] == [Name.Indexed]:
        return "its samples are numbers in a palette"
    if "/Matte" in (mask.keys() if isinstance(mask := image.get("/SMask"), Stream) else ()):
        return "its colours are blended with its mask"
    if "/F" in image:
        return "its data is in another file"
    for index, name in enumerate(filters(image)[:-1]):
        if name not in (*_NEVER_LARGER, "/FlateDecode") or parameters(image, index, "/Predictor") not in (None, 1):
            return f"it is wrapped in a {name[1:]} that ppsd does not undo"
    return None

"""Edit XMP packets as text, so that all we do not touch stays as it was written."""

import hashlib
import re
from bisect import bisect_left
from typing import Any
from xml.sax.saxutils import escape

JPEG_SEGMENT, JPEG_EXTENSION = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_EMPTY = (
    '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
).encode()
_NAMESPACES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "xmpNote": "http://ns.adobe.com/xmp/note/",
}
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_SYNTAX = (None, _RDF, "http://www.w3.org/2000/xmlns/", "http://www.w3.org/XML/1998/namespace")  # of no property
_POINTER_BYTES = 256
_CONTAINERS = {"dc:creator": "Seq", "dc:subject": "Bag", "xmp:CreatorTool": None}  # the others are Alt
# What describes a gain map, a depth map or a clip that is stored after the image.
_ATTACHMENTS = rb"[^\"']*(?:hdr-gain-map|HDRGainMap|photos/1\.0/container|photos/dd/1\.0)[^\"']*"
# Base64 or hexadecimal digits, in one long run or in three or more lines and a last, shorter one.
_ENCODED = rb"(?:[A-Za-z0-9+/]{60,}+(?:\s|&#\w+;)++){3,}[A-Za-z0-9+/=]*|[A-Za-z0-9+/]{180,}=*"
_VALUE = rb"""\s*=\s*(?:"[^"]*"|'[^']*')"""


def _without(packet: bytes, name: bytes) -> bytes:
    """Remove the properties that fit the pattern `name`, whether they are elements or attributes."""
    packet = re.sub(rb"<(" + name + rb")(?:\s[^<>]*)?(?:/>|(?<!/)>.*?</\1\s*>)", b"", packet, flags=re.DOTALL)
    return re.sub(rb"\s" + name + _VALUE, b"", packet)


def _with(packet: bytes | None, descriptions: bytes) -> bytes:
    before, end, after = (packet if packet and b"</rdf:RDF>" in packet else _EMPTY).rpartition(b"</rdf:RDF>")
    return before + descriptions + end + after


def upright(packet: bytes) -> bytes:
    return re.sub(rb"""(tiff:Orientation(?:\s*=\s*["']|>))\s*\d""", rb"\g<1>1", packet)


def without_attachments(packet: bytes) -> bytes:
    """Remove the pointers to gain maps, depth maps and clips, which a result does not have."""
    for prefix in set(re.findall(rb"xmlns:(\w+)\s*=\s*[\"']" + _ATTACHMENTS, packet)):
        packet = _without(_without(packet, prefix + rb":[\w.-]+"), b"xmlns:" + prefix)
    return _without(packet, rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*")


def may_hold_an_image(text: str) -> bool:
    """Return True for a text with a JPEG's or PNG's signature, or with a long run of base64 or hexadecimal digits."""
    return "\xff\xd8\xff" in text or "PNG\r\n" in text or bool(re.search(_ENCODED, text.encode(errors="replace")))


def without_previews(packet: bytes) -> bytes:
    """Remove thumbnails, and empty every other encoded block, such as a phone's depth map or unedited original."""
    packet = _without(packet, rb"(?:\w+:(?:Thumbnails|PageInfo)|G(?:Image|Depth):\w+)")
    return re.sub(_ENCODED, b"", packet)


def joined(packet: bytes, extension: bytes) -> bytes:
    """Join the two packets that a JPEG splits a long one into."""
    declared = b"".join(dict.fromkeys(re.findall(rb"\sxmlns:\w+" + _VALUE, extension.partition(b"<rdf:Desc")[0])))
    inner = re.search(rb"<rdf:Description.*(?=</rdf:RDF>)", extension, re.DOTALL)
    descriptions = inner[0] if inner else b""
    if missing := [each for each in re.findall(rb"\sxmlns:\w+" + _VALUE, declared) if each not in descriptions]:
        descriptions = descriptions.replace(b"<rdf:Description", b"<rdf:Description" + b"".join(missing))
    return _with(_without(packet, b"xmpNote:HasExtendedXMP"), descriptions)


def _description(name: str, content: str) -> bytes:
    prefix = name.partition(":")[0]
    about = f'rdf:about="" xmlns:{prefix}="{_NAMESPACES[prefix]}"'
    return f"<rdf:Description {about}><{name}>{content}</{name}></rdf:Description>".encode()


def _properties(document: Any) -> list[Any]:
    """Return the attributes and elements of the outermost descriptions."""
    descriptions = [each for rdf in document.getElementsByTagNameNS(_RDF, "RDF") for each in rdf.childNodes]
    elements = [each for each in descriptions if each.nodeType == each.ELEMENT_NODE]
    nodes = [node for each in elements for node in (*each.attributes.values(), *each.childNodes)]
    return [each for each in nodes if each.namespaceURI not in _SYNTAX]


def _only(document: Any, numbers: set[int]) -> bytes:
    """Return the packet with only the properties of these numbers."""
    copy = document.cloneNode(deep=True)
    for number, each in enumerate(_properties(copy)):
        if number in numbers:
            continue
        if each.nodeType == each.ATTRIBUTE_NODE:
            each.ownerElement.removeAttributeNode(each)
        else:
            each.parentNode.removeChild(each)
    return copy.documentElement.toxml().encode()


def _divided(document: Any, room: int) -> tuple[bytes, bytes]:
    """Return a packet of as many of the smallest properties as fit, and one of the others."""
    sizes = [len(each.toxml() if each.nodeValue is None else each.nodeValue) for each in _properties(document)]
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    count = bisect_left(range(len(order)), True, key=lambda last: len(_only(document, set(order[: last + 1]))) > room)
    return _only(document, set(order[:count])) if count else b"", _only(document, set(order[count:]))


def digest_of(extension: bytes) -> str:
    return hashlib.md5(extension, usedforsecurity=False).hexdigest().upper()


def split(packet: bytes, room: int) -> tuple[bytes, bytes]:
    """Return a JPEG's main packet, and its extension if it needs one.

    Few readers look there, so it gets what is largest.
    """
    from xml.dom import minidom
    from xml.parsers.expat import ExpatError

    if len(packet) > room:
        packet = re.sub(rb"(?<=>)\s+(?=<\?xpacket end)", b"", packet)  # its padding
    if len(packet) <= room:
        return packet, b""
    try:
        main, extension = _divided(minidom.parseString(packet.rstrip(b"\0")), room - _POINTER_BYTES)
    except (ExpatError, RecursionError):
        main, extension = b"", packet
    return _with(main, _description("xmpNote:HasExtendedXMP", digest_of(extension))), extension


def has(packet: bytes | None, name: str) -> bool:
    return name.encode() in (packet or b"")


def with_property(packet: bytes | None, name: str, values: list[str]) -> bytes:
    texts = [escape(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", each)) for each in values]
    kind = _CONTAINERS.get(name, "Alt")
    if not kind:
        return _with(packet, _description(name, "\n".join(texts)))
    items = [f"<rdf:li>{each}</rdf:li>" for each in texts]
    if kind == "Alt":
        items = ['<rdf:li xml:lang="x-default">' + "\n".join(texts) + "</rdf:li>"]
    return _with(packet, _description(name, f"<rdf:{kind}>{''.join(items)}</rdf:{kind}>"))

"""Edit XMP packets as text, so that all we do not touch stays as it was written."""

import re
from xml.sax.saxutils import escape

JPEG_SEGMENT, JPEG_EXTENSION = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_EMPTY = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b"</rdf:RDF></x:xmpmeta>"
)
_NAMESPACES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "xmpNote": "http://ns.adobe.com/xmp/note/",
}
_CONTAINERS = {"dc:creator": "Seq", "dc:subject": "Bag"}
# What describes a gain map, a depth map or a clip that is stored after the picture.
_ATTACHMENTS = rb"[^\"']*(?:hdr-gain-map|HDRGainMap|photos/1\.0/container|photos/dd/1\.0)[^\"']*"
_VALUE = rb"""\s*=\s*(?:"[^"]*"|'[^']*')"""


def _without(packet: bytes, name: bytes) -> bytes:
    """`name` is a pattern for properties, which are written as elements or as attributes."""
    packet = re.sub(rb"<(" + name + rb")(?:\s[^<>]*)?(?:/>|(?<!/)>.*?</\1\s*>)", b"", packet, flags=re.DOTALL)
    return re.sub(rb"\s" + name + _VALUE, b"", packet)


def _with(packet: bytes | None, descriptions: bytes) -> bytes:
    before, end, after = (packet if packet and b"</rdf:RDF>" in packet else _EMPTY).rpartition(b"</rdf:RDF>")
    return before + descriptions + end + after


def upright(packet: bytes) -> bytes:
    return re.sub(rb"""(tiff:Orientation(?:\s*=\s*["']|>))\s*\d""", rb"\g<1>1", packet)


def without_attachments(packet: bytes) -> bytes:
    """A viewer that finds these looks for data that a result does not have."""
    for prefix in set(re.findall(rb"xmlns:(\w+)\s*=\s*[\"']" + _ATTACHMENTS, packet)):
        packet = _without(_without(packet, prefix + rb":[\w.-]+"), b"xmlns:" + prefix)
    return _without(packet, rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*")


def joined(packet: bytes, extension: bytes) -> bytes:
    """One packet, from the two that a JPEG splits a long one into."""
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


def pointer_to(digest: str) -> bytes:
    """The main packet of a JPEG whose XMP is all in its extension."""
    return _with(None, _description("xmpNote:HasExtendedXMP", digest))


def has(packet: bytes | None, name: str) -> bool:
    return name.encode() in (packet or b"")


def with_property(packet: bytes | None, name: str, values: list[str]) -> bytes:
    texts = [escape(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", each)) for each in values]
    kind = _CONTAINERS.get(name, "Alt")
    items = [f"<rdf:li>{each}</rdf:li>" for each in texts]
    if kind == "Alt":
        items = ['<rdf:li xml:lang="x-default">' + "\n".join(texts) + "</rdf:li>"]
    return _with(packet, _description(name, f"<rdf:{kind}>{''.join(items)}</rdf:{kind}>"))

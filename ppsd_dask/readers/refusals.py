"""Files that hold pictures but are none: each is named, with the way to get its pictures out."""

import re

RAW = "a camera raw file, which has no compression artifacts; develop it first, as with darktable or RawTherapee"
_RAW_SUFFIXES = (".nef", ".nrw", ".arw", ".sr2", ".dng", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".kdc", ".dcr")
VIDEO = "a video, and ppsd restores still pictures; take frames out with: ffmpeg -i FILE frames/%05d.png"
SLIDE_LABEL = "a slide's label or overview, which may name the patient and is never restored"
_DICOM = rb".{128}DICM.*?"
_NO_PIXELS = rb"\.10008\.5\.1\.4\.1\.1\.(?:9|11|66\.[1-35]|88|91|104|481\.[3-9])\D"
_CONTAINERS = (
    (rb"\s{0,64}%PDF-", "a PDF"),
    (rb"PK(?:\x03\x04|\x05\x06)", "a ZIP archive, comic, book or document"),
    (rb".{257}ustar[\0 ][0 ][0\0]", "a tar archive"),
    (rb"PAR1", "a Parquet table"),
)
_KINDS = (
    (rb"Rar!\x1a\x07|7z\xbc\xaf\x27\x1c", "a RAR or 7z archive; unpack it, as with 7z x, and restore the folder"),
    (
        _DICOM + rb"1\.2\.840\.10008\.1\.3\.10\D",
        "a DICOMDIR, which only lists files; restore its folder with --containers",
    ),
    (_DICOM + _NO_PIXELS, "a DICOM report, waveform, plan or annotation, which holds no picture"),
    (_DICOM + rb"\.77\.1\.6\D.*?\\(?:LABEL|OVERVIEW)", SLIDE_LABEL),
    (rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|II\x1a\0\0\0HEAPCCDR|FOVb|\0MRM", RAW),
    (rb"....ftyp(?:iso[m2-9]|mp4[12]|avc1|qt  |M4V |3g[p2]|dash|XAVC|MSNV)(?!(?:....){0,12}?(?:mif1|avif))", VIDEO),
    (rb"\x1a\x45\xdf\xa3|RIFF....AVI |FLV\x01|\0\0\x01[\xba\xb3]|\x30\x26\xb2\x75\x8e\x66|....moov", VIDEO),
    (rb"(?:....)?G[\x40\x00-\x1f].{186}(?:....)?G.{187}(?:....)?G", VIDEO),
)


def first_match(table: tuple[tuple[bytes, str], ...], head: bytes) -> str | None:
    """What stands beside the first signature that a file starts with."""
    return next((entry for signature, entry in table if re.match(signature, head, re.DOTALL)), None)


def container_kind(head: bytes) -> str | None:
    return first_match(_CONTAINERS, head)


def refusal(head: bytes, name: str) -> str | None:
    if name.lower().endswith(_RAW_SUFFIXES) and head.startswith((b"II", b"MM")):
        return RAW
    if kind := container_kind(head):
        return f"{kind}, which holds pictures and is none; as a file of its own, ppsd restore or restore_files takes it"
    return first_match(_KINDS, head)

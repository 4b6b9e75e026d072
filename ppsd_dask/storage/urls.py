"""How URLs are spelled: fsspec's chains, and the many names of one object. Nothing here touches a server."""

import hashlib
import os
import posixpath
import re
from urllib.parse import unquote

from ..errors import public

BUCKETED = {"s3", "gs", "gcs", "abfs", "az"}
ARCHIVES = {"zip", "tar"}
_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "local": "file"}
_NEVER_WRAP = {*BUCKETED, *_ALIASES, "http", "https", "file", "memory", ""}
_CACHES = re.compile(r"^(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)+")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
# The query parameters with which S3, Google Cloud, Azure, CloudFront and other CDNs sign an address.
_SIGNING = re.compile(
    r"(?i)x-(amz|goog|oss)-.*|.*(signature|token|accesskeyid|accessid|expires)|policy|key-pair-id|keyname|hmac|exp"
    r"|sig|s[eprstv]|s[ir][pt]|spr|sk(oid|tid|[estv])"
)


def protocol_of(url: str) -> str:
    """Return the protocol of a chain's first link, or "" for a path."""
    found = re.match(r"([a-zA-Z][\w+.-]+)://|(zip|tar)::", url)
    return (found[1] or found[2]).lower() if found else ""


def split_chain(url: str) -> tuple[str, str | None]:
    """Return a chain's first link, and the file that holds it. A key or a web address may have `::` in its name."""
    first, is_chained, rest = url.partition("::")
    if not is_chained or protocol_of(url) in _NEVER_WRAP:
        return url, None
    return first if "://" in first else f"{first}://", rest


def split_query(location: str) -> tuple[str, str]:
    """Return a web address up to its query or fragment, and the rest. In other locations `?` is part of a name."""
    found = re.match(r"(?is)(https?://[^?#]*)(.*)", location)
    return (found[1], found[2]) if found else (location, "")


def query_hash(location: str) -> str:
    """Return a hash of the query parameters that choose an object and do not sign for it; empty if there are none."""
    first, holder = split_chain(location)
    parameters = split_query(holder or first)[1].partition("#")[0][1:].split("&")
    kept = "&".join(each for each in parameters if each and not _SIGNING.fullmatch(each.partition("=")[0]))
    return kept and hashlib.sha256(kept.encode(errors="surrogateescape")).hexdigest()[:8]


def identity(location: str) -> str:
    """Return a name without secrets that stays the same under a new password or signature.

    >>> identity("https://me:pw@host/a.jpg?X-Amz-Signature=1"), identity("https://host/get?id=7&sig=1")
    ('https://host/a.jpg', 'https://host/get#f422c82d')
    """
    return f"{public(location)}#{chosen}" if (chosen := query_hash(location)) else public(location)


def simplified(url: str) -> str:
    """Return a URL that is the same object for any worker: without caches, and a local file as its absolute path.

    A cache would hide that a file has changed, and fetch a whole slide for each worker that needs a tile of it.
    """
    first, holder = split_chain(_CACHES.sub("", url))
    protocol, path = protocol_of(first), first.partition("://")[2]
    if holder is not None:
        return f"{first}::{simplified(holder)}"
    if _ALIASES.get(protocol, protocol) in ("file", ""):
        path = path.removeprefix("localhost") if path.startswith("localhost/") else path
        return os.path.abspath(path if protocol else first).replace(os.sep, "/")  # noqa: PTH100
    return f"{_ALIASES.get(protocol, protocol)}://{path}"


def is_web(location: str) -> bool:
    return protocol_of(simplified(location)) in ("http", "https")


def canonical(url: str) -> str:
    """Return one spelling for all URLs that may name one object. It is for comparing, not for opening."""
    first, holder = split_chain(simplified(url))
    if not (protocol := protocol_of(first)):
        return os.path.realpath(first).replace(os.sep, "/")
    path = public(first).partition("://")[2]
    if protocol in _DEFAULT_PORTS:
        host, _, path = path.partition("/")
        path = f"{host.lower().removesuffix(_DEFAULT_PORTS[protocol])}/{unquote(path)}"
    query = f"#{chosen}" if (chosen := query_hash(first)) else ""
    spelled = f"{protocol}://{posixpath.normpath('/' + path.lstrip('/'))[1:]}{query}"
    return spelled if holder is None else f"{spelled}::{canonical(holder)}"

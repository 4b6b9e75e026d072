"""How URLs are spelled: fsspec's chains, and the many names of one object. Nothing here touches a server."""

import os
import posixpath
import re
from urllib.parse import unquote

BUCKETED = {"s3", "gs", "gcs", "abfs", "az"}
ARCHIVES = {"zip", "tar"}
_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "local": "file"}
_NEVER_WRAP = {*BUCKETED, *_ALIASES, "http", "https", "file", "memory", ""}
_CACHES = re.compile(r"^(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)+")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def protocol_of(url: str) -> str:
    """That of a chain's first link. Empty for a path."""
    found = re.match(r"([a-zA-Z][\w+.-]+)://|(zip|tar)::", url)
    return (found[1] or found[2]).lower() if found else ""


def split_chain(url: str) -> tuple[str, str | None]:
    """The first link, and the file that holds it. A key or a web address may have `::` in its name."""
    first, is_chained, rest = url.partition("::")
    if not is_chained or protocol_of(url) in _NEVER_WRAP:
        return url, None
    return first if "://" in first else f"{first}://", rest


def simplified(url: str) -> str:
    """The same object for any worker: without caches, and with a local file as its absolute path.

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


def canonical(url: str) -> str:
    """One spelling for all that may name one object. It is for comparing, not for opening."""
    first, holder = split_chain(simplified(url))
    if not (protocol := protocol_of(first)):
        return os.path.realpath(first).replace(os.sep, "/")
    path, query = first.partition("://")[2], ""
    if protocol in _DEFAULT_PORTS:
        path, mark, query = path.partition("#")[0].partition("?")
        host, _, path = path.partition("/")
        path = f"{host.rpartition('@')[2].lower().removesuffix(_DEFAULT_PORTS[protocol])}/{unquote(path)}"
        query = mark + query
    spelled = f"{protocol}://{posixpath.normpath('/' + path.lstrip('/'))[1:]}{query}"
    return spelled if holder is None else f"{spelled}::{canonical(holder)}"

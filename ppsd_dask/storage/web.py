"""Web servers: a client that is patient with slow and busy ones, and downloads that go on where they broke off."""

import asyncio
import contextlib
import email.utils
import errno
import math
import os
import random
import re
import string
import tempfile
import time
from typing import IO, Any
from urllib.parse import quote

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem
from yarl import URL

from .urls import split_query

SILENCE_SECONDS = 60.0
FIRST_PAUSE = 0.25  # seconds; each further one is twice as long
_TRIES = 7
_LONGEST_PAUSE = 120.0
_PASSING = {408, 425, 429, 500, 502, 503, 504}
_BROKEN_OFF = (aiohttp.ClientPayloadError, aiohttp.ServerDisconnectedError, aiohttp.ClientOSError)
_PARTIAL, _BEYOND_THE_END = 206, 416


def as_given(address: str) -> URL:
    """Return an address with only that escaped which HTTP cannot carry. A signature covers its exact spelling.

    >>> str(as_given("https://host/a%7E b?sig=x%2Fy%3d"))
    'https://host/a%7E%20b?sig=x%2Fy%3d'
    """
    server, rest = re.split(r"(?<=[^:/])(?=[/?#]|$)", address, maxsplit=1)
    rest = quote(re.sub("%(?![0-9a-fA-F]{2})", "%25", rest), safe=string.punctuation, errors="surrogateescape")
    return URL(str(URL(server)).rstrip("/") + rest, encoded=True)


class WebFileSystem(HTTPFileSystem):
    """A web server, with our client. `query` ends every address, since Zarr appends its keys to a store's."""

    def __init__(self, query: str = "", **options: Any) -> None:
        super().__init__(**{"get_client": make_client, **options})
        self.query = query

    def encode_url(self, url: str) -> URL:
        return as_given(url + self.query)


def _asked_pause(retry_after: str) -> float:
    """Return the seconds that a Retry-After header asks for. It holds a number or a date."""
    if retry_after.isdecimal():
        return float(retry_after)
    date = email.utils.parsedate_tz(retry_after)
    return email.utils.mktime_tz(date) - time.time() if date else 0


async def _pause(attempt: int, retry_after: str = "") -> None:
    """Wait before a retry. The time is partly random, so that workers do not come back together."""
    backoff = FIRST_PAUSE * 2**attempt * random.uniform(1, 1.5)
    await asyncio.sleep(min(max(backoff, _asked_pause(retry_after)), _LONGEST_PAUSE))


class _Retries:
    """Retries requests that fail in passing. The address that was last given up on gets one try, until it answers."""

    given_up: object = None

    async def __call__(self, request: aiohttp.ClientRequest, send: Any) -> aiohttp.ClientResponse:
        request.url = as_given(str(request.url))  # a redirect may hold spaces
        for attempt in range(0 if request.url == self.given_up else _TRIES - 1):
            try:
                response = await send(request)
            except aiohttp.ClientConnectorError:  # nobody listens there
                raise
            except _BROKEN_OFF:
                await _pause(attempt)
                continue
            if response.status not in _PASSING:
                return response
            response.close()
            await _pause(attempt, response.headers.get("Retry-After", ""))
        self.given_up = request.url
        response = await send(request)
        if response.status not in _PASSING:
            self.given_up = None
        return response


async def make_client(**options: Any) -> aiohttp.ClientSession:
    """Make a session that uses proxies and has no limit on a download's time. `options` are the user's own."""
    timeout = aiohttp.ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
    options = {"timeout": timeout, "trust_env": True, "middlewares": [_Retries()], **options}
    return aiohttp.ClientSession(**{"requote_redirect_url": False, **options})


class Download:
    """Byte ranges of one address. What a server without ranges sends is taken as far as needed, and kept on disk."""

    def __init__(self, system: Any, url: str) -> None:
        self.system, self.url = system, url
        # Servers label a stored .tar.gz as gzip-encoded. For any other file, the encoding is only for the transfer.
        self._decodes = not split_query(url)[0].lower().endswith((".gz", ".tgz"))
        self._size: int | None = None
        self._whole: Any = None  # the response of such a server
        self._kept: IO[bytes] = tempfile.SpooledTemporaryFile(2**24)  # noqa: SIM115

    @property
    def takes_many_at_once(self) -> bool:
        return self._whole is None

    def size(self) -> int:
        if self._size is None:
            self.read(0, 1)
        if self._size is None:  # the server does not say
            self._size = len(self.read(0, None))
        return self._size

    def read(self, start: int, end: int | None) -> bytes:
        return sync(self.system.loop, self._read, start, end)

    def read_within(self, start: int, end: int) -> bytes:
        """Read a range that may pass the end."""
        return self.read(start, end) if self._size is None or start < self._size else b""

    def close(self) -> None:
        self._kept.close()
        if self._whole is not None:
            with contextlib.suppress(RuntimeError):  # the loop has ended before us
                self.system.loop.call_soon_threadsafe(self._whole.close)

    async def _read(self, start: int, end: int | None) -> bytes:
        data, failures = bytearray(), 0
        while True:
            before = len(data)
            try:
                if self._whole is None:
                    await self._read_range(data, start + before, end)
                if self._whole is not None:
                    return bytes(data) + await self._read_on(start + before, end)
                # A server may send a long range in parts.
                if len(data) == before or start + len(data) >= min(end or math.inf, self._size or 0):
                    return bytes(data)
            except TimeoutError as error:
                if len(data) == before:
                    raise OSError(errno.EIO, f"the server was silent for {SILENCE_SECONDS:g} seconds") from error
            except aiohttp.ClientPayloadError as error:
                failures, self._whole = failures + 1 if len(data) == before else 0, None
                if failures == _TRIES:
                    raise OSError(errno.EIO, "the server keeps breaking off the download") from error
                await _pause(failures)

    async def _get(self, headers: dict[str, str], *, decodes: bool) -> aiohttp.ClientResponse:
        options, session = dict(self.system.kwargs), await self.system.set_session()
        options["headers"] = {**options.get("headers", {}), **headers, "Accept-Encoding": "identity"}
        response = await session.get(as_given(self.url), auto_decompress=decodes, **options)
        if response.status != _BEYOND_THE_END:
            response.raise_for_status()
        return response

    async def _read_range(self, data: bytearray, start: int, end: int | None) -> None:
        response = await self._get({"Range": f"bytes={start}-{'' if end is None else end - 1}"}, decodes=False)
        if is_encoded := self._decodes and response.headers.get("Content-Encoding", "identity") != "identity":
            response.close()  # ranges count the encoded bytes, so only the whole can be decoded
            response = await self._get({}, decodes=True)
        if response.status not in (_PARTIAL, _BEYOND_THE_END):
            self._kept.truncate(0)
            self._whole = response
            self._size = None if is_encoded else response.content_length
            return
        async with response:
            if (total := response.headers.get("Content-Range", "").rpartition("/")[2]).isdecimal():
                self._size = int(total)
            while response.status == _PARTIAL and (part := await response.content.readany()):
                data += part

    async def _read_on(self, start: int, end: int | None) -> bytes:
        while (held := self._kept.seek(0, os.SEEK_END)) < (end or math.inf):
            if not (part := await self._whole.content.readany()):
                self._size = held
                break
            self._kept.write(part)
        self._kept.seek(start)
        return self._kept.read(-1 if end is None else end - start)

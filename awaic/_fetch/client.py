"""Asking a server for something until it gives it whole."""

import random
import re
import threading
import time
import zlib
from collections.abc import Callable, Mapping
from email.utils import parsedate_to_datetime
from typing import TypeVar

import httpx

from awaic._errors import AwaicError
from awaic._version import __version__

Value = TypeVar("Value")

ATTEMPTS, FIRST_PAUSE = 7, 0.5
_LONGEST_PAUSE = 600.0
_MOST_BYTES = 1 << 29
# A reply that only trickles is given up after this many time-outs.
_TIMEOUTS_FOR_A_REPLY = 10
_WORTH_REPEATING = (408, 425, 429)


class RefusedError(AwaicError):
    """The server says that it has no such thing, so asking again is no use."""


class NoOverlapError(RefusedError):
    """The cutout is off the frame."""


class Client:
    """Threads share one, so that they all wait when the server asks one of them to."""

    def __init__(self, timeout: float) -> None:
        headers = {"User-Agent": f"awaic/{__version__}", "Accept-Encoding": "identity"}
        self._http = httpx.Client(headers=headers, timeout=timeout, follow_redirects=True, max_redirects=5)
        self._timeout, self._not_before, self._closed = timeout, 0.0, threading.Event()

    def close(self) -> None:
        self._closed.set()
        self._http.close()

    def get(self, url: str, parameters: Mapping[str, str], parse: Callable[[bytes], Value]) -> Value:
        fault = ""
        for attempt in range(ATTEMPTS):
            self._wait(FIRST_PAUSE * 2 ** (attempt - 1) * random.uniform(1, 1.3) if attempt else 0)
            try:
                return parse(_unzipped(self._once(url, parameters)))
            except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
                raise RefusedError(f"{url} is no usable address ({error})") from None
            except (httpx.HTTPError, ValueError, zlib.error) as error:
                fault = str(error) or type(error).__name__
        raise AwaicError(f"{url} failed {ATTEMPTS} times; the last fault was: {fault}")

    def _wait(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while not self._closed.wait(max(max(until, self._not_before) - time.monotonic(), 0)):
            if time.monotonic() >= max(until, self._not_before):
                return
        raise AwaicError("the fetch was stopped")

    def _once(self, url: str, parameters: Mapping[str, str]) -> bytes:
        deadline, body = time.monotonic() + _TIMEOUTS_FOR_A_REPLY * self._timeout, bytearray()
        with self._http.stream("GET", url, params=dict(parameters) or None) as reply:
            for chunk in reply.iter_bytes():
                body += chunk
                if len(body) > _MOST_BYTES or time.monotonic() > deadline:
                    raise ValueError("the reply does not end")
        if reply.status_code == 200:
            return bytes(body)
        words = " ".join(re.sub(r"<[^>]*>", " ", body[:4000].decode(errors="replace")).split())
        said = f"HTTP {reply.status_code}: {words[:200]}".removesuffix(": ")
        if reply.status_code in (400, 500) and re.search(r"(?i)\bno(t|n)?[- ]overlap", words):
            raise NoOverlapError(said)
        if 400 <= reply.status_code < 500 and reply.status_code not in _WORTH_REPEATING:
            raise RefusedError(f"{url} was refused ({said})")
        if (pause := _seconds(reply.headers.get("Retry-After", ""))) > _LONGEST_PAUSE:
            raise AwaicError(f"{url}: the server asks to be left alone for {pause / 60:.0f} minutes")
        self._not_before = max(self._not_before, time.monotonic() + pause)
        raise ValueError(said)


def _seconds(retry_after: str) -> float:
    """The header holds a number of seconds or a date."""
    if re.fullmatch(r"\s*\d+(\.\d*)?\s*", retry_after):
        return float(retry_after)
    try:
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    except ValueError:
        return 0.0


def _unzipped(body: bytes) -> bytes:
    """Cutout services gzip a file whatever its name, and do not say so."""
    if not body.startswith(b"\x1f\x8b"):
        return body
    stream = zlib.decompressobj(31)
    plain = stream.decompress(body, _MOST_BYTES)
    if not stream.eof:
        raise ValueError("the gzipped reply is cut short or too long")
    return plain

"""Reading from a web server that is busy at times, and that may hide which files it lacks.

A request that may succeed later is repeated after pauses that double. Only then does it fail, with
an InputError. It never passes for an absent file, which Zarr would read as the fill value.

Some servers answer 403 for a file that they lack. Zarr asks for metadata files that need not
exist, so for those 403 means absent. For a chunk it is an error.
"""

import asyncio
import logging
import random
import time
import weakref
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from http import HTTPStatus
from io import BytesIO
from typing import Any

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem
from upath.extensions import ProxyUPath

from cnm_dask.errors import InputError

log = logging.getLogger(__name__)

# The pauses add up to half a minute at most. More would outlast a longer outage, and keep the user
# waiting longer for the error.
_ATTEMPTS = 8
_FIRST_PAUSE_SECONDS = 0.25
# An address at which nobody answers when it is first tried is most likely mistyped.
_ATTEMPTS_TO_FIND_THE_SERVER = 3
# No attempt starts later than this after the first, whatever the server asks for. It allows one
# repeat after aiohttp's time-out of five minutes.
_PATIENCE_SECONDS = 330
# The user is told of a longer pause, lest the run seem to hang.
_NOTABLE_PAUSE_SECONDS = 4
# A time-out, too many requests, and the faults of a server or its proxy that tend to pass.
# Those from 520 on are Cloudflare's, for a server behind it that fails or does not answer.
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524)
_DENYING_STATUSES = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
_ZARR_MARKS = (".zgroup", "zarr.json", ".zarray")
_ZARR_METADATA = (*_ZARR_MARKS, ".zattrs", ".zmetadata")
_CREDENTIALS = "If it needs credentials, give them as `headers` in `storage_options=`."


class WebFileSystem(HTTPFileSystem):
    """fsspec's file system for HTTP, with repeated requests and errors that name their cause."""

    def __init__(self, has_all_chunks: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self._has_all_chunks = has_all_chunks
        self._closer: Any = None

    async def set_session(self) -> Any:
        """fsspec leaves an asynchronous session open, of which aiohttp complains at exit."""
        session = await super().set_session()
        if self.asynchronous and self._closer is None:
            self._closer = weakref.finalize(self, self.close_session, None, session)
        return session

    def status(self, url: str) -> int:
        """The server's answer to a request for this file, whose content is not fetched."""
        return sync(self.loop, self._status, url)

    async def _status(self, url: str) -> int:
        async def ask() -> int:
            session = await self.set_session()
            async with session.get(self.encode_url(url), **self.kwargs) as response:
                if response.status in _PASSING_STATUSES:
                    response.raise_for_status()
                return response.status

        return await _repeated(ask, url, _ATTEMPTS_TO_FIND_THE_SERVER)

    async def _exists(self, path: str, **_: Any) -> bool:
        return await self._status(path) < HTTPStatus.BAD_REQUEST

    async def _cat_file(self, url: str, start: Any = None, end: Any = None, **options: Any) -> Any:
        return await self._answer(partial(super()._cat_file, url, start, end, **options), url)

    async def _info(self, url: str, **options: Any) -> Any:
        info = partial(super()._info, url, **options)

        async def ask() -> Any:
            try:
                return await info()
            except FileNotFoundError as error:  # fsspec reports every failure as this
                raise error.__cause__ or error from None

        return await self._answer(ask, url)

    async def _answer(self, request: Callable[[], Awaitable[Any]], url: str) -> Any:
        """Raises FileNotFoundError only for a file that may be taken as absent."""
        is_metadata = url.rpartition("/")[2] in _ZARR_METADATA
        try:
            return await _repeated(request, url)
        except FileNotFoundError:
            status = int(HTTPStatus.NOT_FOUND)
        except aiohttp.ClientResponseError as error:
            status = error.status
        if status == HTTPStatus.NOT_FOUND:
            if self._has_all_chunks and not is_metadata:
                raise InputError(f"{url} is missing. Copy the store again, or repeat the run.")
            raise FileNotFoundError(url)
        if status not in _DENYING_STATUSES:
            raise InputError(f"{url} cannot be read ({_in_words(status)}). Check the URL.")
        if is_metadata and not await self._are_withheld_attributes(url):
            raise FileNotFoundError(url)
        raise InputError(
            f"The server denies access to {url} ({_in_words(status)}). {_CREDENTIALS} If it "
            "answers so for chunks that were never written, download the store or use an s3:// URL."
        )

    async def _are_withheld_attributes(self, url: str) -> bool:
        """Whether this denied file holds an array's attributes, which may say how to unpack it."""
        folder, _, name = url.rpartition("/")
        if name != ".zattrs" or not await self._exists(f"{folder}/.zarray"):
            return False
        # An array is no group, so this shows how the server answers for an absent file.
        return await self._status(f"{folder}/.zgroup") == HTTPStatus.NOT_FOUND


class WebPath(ProxyUPath):
    """A URL that is read through `WebFileSystem`. A server has no folders, and takes no writes."""

    @property
    def fs(self) -> WebFileSystem:
        return WebFileSystem(**self.storage_options)

    def exists(self, **_: Any) -> bool:
        return self.fs.exists(self.path)

    def is_file(self, **_: Any) -> bool:
        return self.exists()

    def is_dir(self, **_: Any) -> bool:
        return False

    def read_bytes(self) -> bytes:
        return self.fs.cat_file(self.path)

    def open(self, mode: str = "r", *_: Any, **__: Any) -> Any:
        """Only small files are opened, as Zarr fetches the chunks itself."""
        if mode != "rb":
            raise InputError(f"{self} is on a web server, which can only be read. Write elsewhere.")
        return BytesIO(self.read_bytes())

    def __reduce__(self) -> Any:
        return partial(WebPath, **self.storage_options), (str(self),)

    def asynchronous_fs(self, has_all_chunks: bool) -> WebFileSystem:
        """The file system in the form that Zarr needs."""
        options = {**self.storage_options, "asynchronous": True}
        return WebFileSystem(has_all_chunks=has_all_chunks, **options)

    def require_access(self) -> None:
        """Refuse a store that is forbidden as a whole, which would otherwise seem to be absent."""
        denials = []
        for name in _ZARR_MARKS:
            status = self.fs.status((self / name).path)
            if status < HTTPStatus.BAD_REQUEST:
                return
            if status in _DENYING_STATUSES:
                denials.append(status)
        if denials and not (self.suffix not in ("", ".zarr") and self.exists()):
            raise InputError(
                f"The server denies access to {self} ({_in_words(denials[0])}). {_CREDENTIALS} "
                "Check the URL too, as some servers answer so for what does not exist."
            )


async def _repeated(
    request: Callable[[], Awaitable[Any]], url: str, attempts_to_connect: int = _ATTEMPTS
) -> Any:
    """The first answer that is no passing fault.

    aiohttp's errors hold the request's headers, which may be secret, so they are not chained.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    attempt = 0
    while True:
        attempt += 1
        # Chance keeps the workers from coming back all at once.
        pause = _FIRST_PAUSE_SECONDS * 2 ** (attempt - 1) * random.SystemRandom().uniform(0.5, 1)
        most_attempts = _ATTEMPTS
        try:
            return await request()
        except aiohttp.ClientResponseError as error:
            if error.status not in _PASSING_STATUSES:
                raise
            cause = f"the server answers {_in_words(error.status)}"
            if asked_pause := _asked_pause(error.headers or {}):
                cause += f" and asks to wait {asked_pause:.0f} s"
                pause = max(pause, asked_pause)
        except aiohttp.ClientConnectorError as error:
            cause = f"the server cannot be reached ({error.os_error})"
            most_attempts = attempts_to_connect
        except TimeoutError:
            cause = "the server does not answer in time"
        except (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError):
            cause = "the connection breaks before the answer is complete"
        except aiohttp.ClientError as error:
            raise InputError(f"{url} cannot be read ({type(error).__name__}). Check it.") from None
        if attempt >= most_attempts or time.monotonic() + pause > deadline:
            raise InputError(
                f"{url} cannot be read in {attempt} attempt(s): {cause}. Check the URL and the "
                "network, try again later, or download the store."
            )
        if pause > _NOTABLE_PAUSE_SECONDS:
            log.info("%s: %s. Trying again in %.0f s.", url, cause, pause)
        await asyncio.sleep(pause)


def _asked_pause(headers: Mapping[str, str]) -> float:
    """The seconds in the header Retry-After, which holds them or a date. Without it, 0."""
    text = headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    with suppress(ValueError):
        return max(0.0, parsedate_to_datetime(text).timestamp() - time.time())
    return 0.0


def _in_words(status: int) -> str:
    with suppress(ValueError):
        return f"{status} {HTTPStatus(status).phrase}"
    return str(status)

"""What `awaic.fetch` and an archive plugin say to each other."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable


@dataclass(frozen=True, kw_only=True)
class Query:
    """What the user wants of an `Archive`."""

    ra: float
    dec: float
    """ICRS, in degrees."""
    size: float
    """The side of the square, in degrees."""
    bands: tuple[str, ...]
    phases: tuple[str, ...]
    """As the user spelled them. None at all means every one."""
    url: str | None
    """The address to use in place of the archive's own, with no slash at its end."""
    get: Callable[[str, Mapping[str, str], Callable[[bytes], Any]], Any]
    """``get(url, parameters, parse)`` returns the parsed reply. It asks again after a fault of the network or the
    server, and when ``parse`` raises `ValueError`."""


@dataclass(frozen=True, kw_only=True)
class RemoteFrame:
    """A frame that an `Archive` holds."""

    files: Mapping[str, str]
    """The address of each FITS file, by the plain name that it is to have. The image comes first, then its sidecars."""
    band: str
    mjd: float
    megabytes: float
    """An estimate, for all its files."""
    skipped: str = ""
    """The reason not to fetch it."""
    columns: Mapping[str, float] = field(default_factory=dict)
    """More figures for the manifest."""


@runtime_checkable
class Archive(Protocol):
    """Knows where one archive keeps its frames, and which are spoilt.

    An attribute ``credit`` holds the acknowledgement that the archive asks for.
    """

    def search(self, query: Query) -> Iterable[RemoteFrame]:
        """The frames that overlap the square. `awaic.fetch` applies the dates and the cap, and downloads them."""

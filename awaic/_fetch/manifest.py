"""The list of the frames that were found, and what became of each."""

import math
from pathlib import Path
from typing import Any

from astropy.table import Table

from awaic._errors import InputError
from awaic._fetch.downloads import FETCHED, Outcome, write_whole
from awaic._io.json_ecsv import table_text, text_table
from awaic._model.archives import RemoteFrame

NAME = "manifest.ecsv"
_VERSION = 1
_TEXTS = ("name", "band", "status", "reason", "url")
# In degrees: well under a pixel.
_SAME = 1e-4


class Manifest:
    """It keeps the rows of the frames that earlier fetches of the same field left in the folder."""

    def __init__(self, folder: Path, field: dict[str, Any]) -> None:
        self.path, self._field = folder / NAME, field
        self.rows: dict[str, dict[str, Any]] = {}
        if self.path.exists():
            self._take_over()

    def _take_over(self) -> None:
        try:
            table = text_table(self.path.read_text("utf-8"))
            rows = [dict(zip(table.colnames, row, strict=True)) for row in table.filled(math.nan).iterrows()]
            self.rows = {row["name"]: row for row in rows if (self.path.parent / row["name"]).exists()}
            same = all(abs(table.meta[key] - self._field[key]) < _SAME for key in ("ra", "dec", "size"))
            same &= table.meta["archive"] == self._field["archive"] and table.meta["format_version"] <= _VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path}: it is no manifest of awaic's ({error!r}); use another folder") from None
        if self.rows and not same:
            raise InputError(
                f"{self.path.parent} holds cutouts of {table.meta['size'] * 60:.4g} arcmin around "
                f"{table.meta['ra']:.4f} {table.meta['dec']:+.4f}, which is not this field; use another folder"
            )

    def note(self, frame: RemoteFrame, outcome: Outcome) -> None:
        name, url = next(iter(frame.files.items()))
        facts = {"name": name, "band": frame.band, "mjd": frame.mjd, "status": outcome.status}
        self.rows[name] = {**facts, "reason": outcome.reason, **frame.columns, "url": url}

    def holds(self, name: str) -> bool:
        return self.rows.get(name, {}).get("status") == FETCHED

    def write(self) -> None:
        rows = sorted(self.rows.values(), key=lambda row: (row["band"], row["mjd"], row["name"]))
        keys = dict.fromkeys(key for row in rows for key in row)
        columns = {key: [row.get(key, "" if key in _TEXTS else math.nan) for row in rows] for key in keys}
        write_whole(self.path, table_text(Table(columns, meta={"format_version": _VERSION, **self._field})).encode())

"""A stage of the frame phase: corrections from the observing log."""

from pathlib import Path

from astropy.table import Table

from awaic import InputError
from awaic.plugin import FrameUpdate, FrameUpdates, Job, Options, Stack


class PointingLog(Options):
    """Moves each frame by the offset in a table, and drops the frames that the table calls bad."""

    table: Path
    """A CSV file with the columns name, dx and dy (in pixels), and bad (0 or 1)."""

    def check(self, stack: Stack, grid: None) -> None:
        if not self.table.is_file():
            raise InputError(f"astrometry.table: there is no file {self.table}")

    def update(self, stack: Stack, job: Job) -> FrameUpdates:
        rows = {row["name"]: row for row in Table.read(self.table, format="ascii.csv")}
        updates = {}
        for frame in stack:
            if (row := rows.get(frame.name)) is None:
                continue
            wcs = frame.wcs
            wcs.wcs.crpix += (row["dx"], row["dy"])
            reason = "the log calls it bad" if row["bad"] else ""
            updates[frame.name] = FrameUpdate(wcs=wcs, columns={"logged_dx": row["dx"]}, dropped=reason)
        return FrameUpdates(updates)

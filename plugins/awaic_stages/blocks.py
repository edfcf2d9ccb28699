"""Cutting a frame into blocks, so that one of any size fits the memory."""

from collections.abc import Iterator

from awaic.plugin import Window


def blocks(
    shape: tuple[int, int], side: int, margin: int, within: Window | None = None
) -> Iterator[tuple[Window, Window]]:
    """The blocks of an image or of a window in it, each without and with its margin."""
    rows, columns = within or (slice(0, shape[0]), slice(0, shape[1]))
    for top in range(rows.start, rows.stop, side):
        for left in range(columns.start, columns.stop, side):
            bottom, right = min(top + side, rows.stop), min(left + side, columns.stop)
            padded_rows = slice(max(top - margin, 0), min(bottom + margin, shape[0]))
            padded_columns = slice(max(left - margin, 0), min(right + margin, shape[1]))
            yield (slice(top, bottom), slice(left, right)), (padded_rows, padded_columns)


def inner(core: Window, block: Window) -> Window:
    """Where a block's own part is within it."""
    rows, columns = (slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, block, strict=True))
    return rows, columns

"""The overview of a split run: one table of all its frames, and one page that links the groups' reports."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING
from urllib.parse import quote

import numpy as np

from awaic._run.result import Result

if TYPE_CHECKING:
    from astropy.table import Table

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>Co-adds by group</title>
<style>
body { margin: 0 auto; max-width: 1000px; padding: 24px; font: 15px/1.45 system-ui, sans-serif; color: #1b2330; }
img { width: 100%; max-height: 80vh; object-fit: contain; object-position: left; }
div { overflow-x: auto; } table { width: 100%; border-collapse: collapse; }
th, td { padding: 6px 10px; border-bottom: 1px solid #dde1e8; text-align: left; vertical-align: top; }
.good { color: #1d7a46; } .warning { color: #b45309; } p { margin: 0 0 6px; }
</style></head><body><h1>Co-adds by group</h1>
"""


def frames_of(groups: Mapping[str, Result], every: "Table") -> "Table":
    """The groups' rows, and those of the frames that reached no finished group."""
    from astropy.table import Table, vstack

    parts = [Table(result.frames, copy=True) for result in groups.values()]
    rest = every[~np.isin(every["name"], [name for part in parts for name in part["name"]])]
    rest["reason"], rest["used"] = [reason or "its group failed" for reason in rest["reason"]], False
    for name, part in [*zip(groups, parts, strict=True), ("", rest)]:
        part["group"] = [name] * len(part)
    table = vstack([part for part in (*parts, rest) if len(part)], metadata_conflicts="silent")
    return table.filled(np.nan) if table.has_masked_values else table


def render(overview: Result, failures: Mapping[str, Exception], caption: str) -> str:
    rows = [_row(name, result) for name, result in overview.groups.items()]
    rows += [
        f'<tr><td>{escape(name)}<td><td><td class="warning">It failed: {escape(str(error))}'
        for name, error in failures.items()
    ]
    picture = f'<img src="color.png" alt="The bands in colour"><p>{escape(caption)}</p>' if caption else ""
    table = "\n".join(["<tr><th>Group<th>Frames<th>Observed<th>Verdict", *rows])
    return f"{_HEAD}<div><table>\n{table}\n</table></div><br>\n{picture}</body></html>\n"


def _row(name: str, result: Result) -> str:
    judged = "report.html" in result.documents
    link = f'<a href="{quote(name)}/{"report.html" if judged else ""}">{escape(name)}</a>'
    dates = dict.fromkeys(str(result.cards[key][0])[:10] for key in ("DATEOBS1", "DATEOBS2") if key in result.cards)
    verdict = "".join(f'<p class="warning">{escape(text)}</p>' for text in result.warnings)
    verdict = verdict or ('<p class="good">No problems were found</p>' if judged else "Not judged")
    return f"<tr><td>{link}<td>{result.cards['NUMFRMS'][0]}<td>{escape(' to '.join(dates))}<td>{verdict}"

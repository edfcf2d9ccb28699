"""Sphinx configuration. Build the manual with: sphinx-build -W docs docs/_build"""

from pathlib import Path

import awaic
from awaic._cli.catalogue import options_of
from awaic._config.declaration import summary_of
from awaic._config.registry import installed
from awaic._config.sections import SECTIONS
from awaic._config.stage_kinds import KINDS

project = "awaic"
release = awaic.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "signature"
napoleon_use_ivar = True
html_theme = "furo"
html_show_copyright = False


def _described(declaration: type) -> list[str]:
    rows = [
        f"| `{option.key}` | {option.default and f'`{option.default}`'} | {option.help.replace('|', '&#124;')} |"
        for option in options_of(declaration)
    ]
    return [summary_of(declaration), "", *(["| Key | Default | Meaning |", "|---|---|---|", *rows, ""] * bool(rows))]


def _options_reference() -> str:
    lines = []
    for section, declaration in SECTIONS.items():
        lines += [f"## [{section}]", "", *_described(declaration)]
    for section, kind in KINDS.items():
        if kind.phase == "fetch":
            continue
        key = "input.instrument" if section == "instrument" else "plugin"
        lines += [f"## [{section}]", "", f'`{key}` chooses among these. The default is `"{kind.default}"`.', ""]
        for offer in installed().offers[section]:
            if offer.package == "awaic":
                lines += [f"### {offer.name}", "", *_described(offer.load())]
    return "\n".join(lines)


def setup(app) -> None:
    def add_reference(_, page: str, source: list[str]) -> None:
        if Path(page).name == "options":
            source[0] += "\n" + _options_reference()

    app.connect("source-read", add_reference)

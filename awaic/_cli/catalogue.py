"""`awaic plugins`: the plugins and their options, from their own declarations."""

import json
import textwrap
import typing
from collections.abc import Iterator
from dataclasses import dataclass

from awaic._config.declaration import default_of, fields_of, summary_of
from awaic._config.registry import Offer, installed
from awaic._config.sections import SECTIONS
from awaic._config.stage_kinds import KINDS
from awaic._errors import InputError, unknown

_WIDTH = 110


@dataclass(frozen=True)
class Option:
    key: str
    default: str
    """As TOML spells it; empty if there is none."""
    help: str


def options_of(plugin: type) -> Iterator[Option]:
    for key, field in fields_of(plugin).items():
        default, text = default_of(field), " ".join((field.description or "").split())
        if typing.get_origin(field.annotation) is typing.Literal:
            text += f" One of {', '.join(map(json.dumps, typing.get_args(field.annotation)))}."
        yield Option(key, "" if default is None else json.dumps(default), text + " Required." * field.is_required())


def catalogue(name: str | None) -> str:
    """Everything in brief, or in full the plugins with this name or in this section."""
    registry = installed()
    if name in SECTIONS:
        return "\n".join([f"[{name}]", *_described(SECTIONS[name], brief=False)])
    if name and ":" in name:
        return "\n".join(
            [name, *_described(Offer("", name, name.split(":")[0].split(".")[0], name).load(), brief=False)]
        )
    lines = []
    for section, kind in KINDS.items():
        offers = [offer for offer in registry.offers[section] if name in (None, section, offer.name)]
        lines += [f"[{section}]  {kind.protocol}; the default is {kind.default}"] * bool(offers)
        for offer in offers:
            clash = sum(other.name == offer.name for other in offers) > 1
            lines.append(f"  {offer.name}  ({offer.package}{f'; the name is shared: write {offer.address}' * clash})")
            try:
                lines += _described(offer.load(), brief=name is None)
            except InputError as error:
                lines.append(f"      {error}")
        lines += [""] * bool(offers)
    if not lines:
        names = {*SECTIONS, *KINDS, *(offer.name for offers in registry.offers.values() for offer in offers)}
        raise InputError("\n".join([unknown("plugin or section", name or "", names), *registry.failures]))
    if name is None:
        lines += [f"The plugin {failure}" for failure in registry.failures]
        lines.append(f"`awaic plugins NAME` explains a plugin's options, or those of {', '.join(SECTIONS)}.")
    return "\n".join(lines).rstrip()


def _described(plugin: type, brief: bool) -> list[str]:
    paragraphs = summary_of(plugin).split("\n\n")
    lines = [_wrapped(text, 6) for text in paragraphs[: 1 if brief else None] if text]
    options = [
        (f"{option.key} = {option.default}" if option.default else option.key, option) for option in options_of(plugin)
    ]
    if brief:
        return lines + [_wrapped("Options: " + ", ".join(label for label, _ in options), 6)] * bool(options)
    return lines + [f"\n      {label}\n{_wrapped(option.help, 10)}".rstrip() for label, option in options]


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(" ".join(text.split()), _WIDTH, initial_indent=" " * indent, subsequent_indent=" " * indent)

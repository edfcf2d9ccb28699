"""What programs can use of the installed awaic: names, parameters, TOML keys and flags."""

import dataclasses
import importlib
import inspect

import typer.main

from awaic._cli.main import app
from awaic._config.declaration import fields_of
from awaic._config.registry import installed
from awaic._config.sections import SECTIONS


def parameters(function):
    """Each as its name, its kind, and whether it is required."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, each.default is each.empty] for each in found]


def members(owner):
    own = {name for base in owner.__mro__ if base.__module__.startswith("awaic") for name in vars(base)}
    own |= {field.name for field in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else set()
    return sorted(name for name in own if not name.startswith(("_", "model_")))


def names():
    found = {}
    for module in map(importlib.import_module, ("awaic", "awaic.plugin", "awaic.testing")):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            ours = (inspect.isfunction(value) or inspect.isclass(value)) and value.__module__.startswith("awaic")
            found[label] = parameters(value) if ours else []
            for member in members(value) if ours and inspect.isclass(value) else ():
                method = getattr(value, member, None)
                found[f"{label}.{member}"] = parameters(method) if inspect.isroutine(method) else []
    return found


def surface():
    keys = {section: sorted(options.model_fields) for section, options in SECTIONS.items()}
    for section, offers in installed().offers.items():
        for offer in (offer for offer in offers if offer.package == "awaic"):
            keys[f"{section} {offer.name}"] = sorted(fields_of(offer.load()))
    commands = typer.main.get_command(app).commands.items()
    flags = {name: sorted(flag for each in command.params for flag in each.opts) for name, command in commands}
    return {"names": names(), "keys": keys, "flags": flags}

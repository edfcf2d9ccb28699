"""Finding plugins: by name through entry points, or as ``package.module:Class``."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from typing import Any

import pluggy

from awaic._config import hooks
from awaic._config.stage_kinds import KINDS
from awaic._errors import InputError, PluginError, loosely, unknown


@dataclass(frozen=True)
class Offer:
    """A plugin as a package offers it, perhaps not yet imported."""

    section: str
    name: str
    package: str
    target: type | str

    def __str__(self) -> str:
        return f"the {self.section} plugin {self.name!r} of package {self.package}"

    @property
    def address(self) -> str:
        return self.target if isinstance(self.target, str) else address_of(self.target)

    def load(self) -> type:
        found: Any = self.target
        if isinstance(found, str):
            module, _, attribute = found.partition(":")
            try:
                found = import_module(module)
                for part in attribute.split("."):
                    found = getattr(found, part)
            except (Exception, SystemExit) as error:
                lost = isinstance(error, ModuleNotFoundError) and error.name == module.partition(".")[0]
                advice = ". Install it, or put its directory on PYTHONPATH" * lost
                raise InputError(f"{self} cannot be imported: {describe(error)}{advice}") from error
        if not isinstance(found, type):
            raise InputError(f"{self} is not a class")
        if self.section:
            require_methods(found, self.section, str(self))
        return found


class Registry:
    """What the installed packages offer. A package that fails is noted, and stops only a run that needs it."""

    def __init__(self) -> None:
        self.offers: dict[str, list[Offer]] = {section: [] for section in KINDS}
        self.failures: list[str] = []
        manager = pluggy.PluginManager("awaic")
        manager.add_hookspecs(hooks.specifications())
        for entry in metadata.entry_points(group="awaic"):
            package = entry.dist.name if entry.dist else entry.module
            try:
                self._collect(manager, manager.register(entry.load(), f"{package}:{entry.name}"), package)
            except (Exception, SystemExit) as error:
                self.failures.append(f"package {package} failed to load: {describe(error)}")

    def _collect(self, manager: pluggy.PluginManager, name: str | None, package: str) -> None:
        others = [plugin for each, plugin in manager.list_name_plugin() if each != name]
        for hook in manager.get_hookcallers(manager.get_plugin(name or "")) or ():
            # A hook that is marked as optional may be that of a later release.
            own = (each for each in hook.get_hookimpls() if each.plugin_name == name)
            if not hook.has_spec() and not all(each.optionalhook for each in own):
                raise PluginError(unknown("hook", hook.name, [each.hook for each in KINDS.values()]))
        for section, kind in KINDS.items():
            for offered in manager.subset_hook_caller(kind.hook, others)():
                if not isinstance(offered, Mapping):
                    raise PluginError(f"{kind.hook}() returned {type(offered).__name__}, not a dict of classes")
                self.offers[section] += [Offer(section, key, package, target) for key, target in offered.items()]

    def find(self, section: str, name: str) -> Offer:
        if ":" in name:
            return Offer(section, name, package_of(name.partition(":")[0]), name)
        matches = [offer for offer in self.offers[section] if offer.name == name]
        matches = matches or [offer for offer in self.offers[section] if loosely(offer.name) == loosely(name)]
        if len({offer.address for offer in matches}) > 1:
            choices = " or ".join(f'"{offer.address}" of package {offer.package}' for offer in matches)
            raise InputError(f"the {section} plugin name {name!r} is taken more than once. Write {choices}.")
        if not matches:
            special = KINDS[section].default if section in ("archive", "instrument", "interpolator") else "none"
            names = {special, *(offer.name for offer in self.offers[section])}
            raise InputError("\n".join([unknown(f"{section} plugin", name, names), *self.failures]))
        return matches[0]

    def offer_of(self, section: str, plugin: type) -> Offer:
        """The offer for a class that a program passed, under its registered name if it has one of its own."""
        address = address_of(plugin)
        for offer in self.offers[section]:
            if offer.address == address and sum(other.name == offer.name for other in self.offers[section]) == 1:
                return Offer(section, offer.name, offer.package, plugin)
        return Offer(section, address, package_of(plugin.__module__), plugin)


@cache
def installed() -> Registry:
    return Registry()


def require_methods(plugin: Any, section: str, label: str) -> None:
    kind = KINDS[section]
    for method in kind.methods:
        if not callable(getattr(plugin, method, None)):
            raise InputError(f"{label} is no {kind.protocol}: it has no method {method}()")


def address_of(plugin: type) -> str:
    return f"{plugin.__module__}:{plugin.__qualname__}"


def package_of(module: str) -> str:
    top = module.partition(".")[0]
    return getattr(sys.modules.get(top), "__file__", top) if top == "__main__" else top


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"

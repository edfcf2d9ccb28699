"""Validated options, with the plugins that they name built."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from awaic._config.declaration import build, default_of, fields_of, values_of
from awaic._config.registry import Offer, describe, installed, require_methods
from awaic._config.sections import SECTIONS, GridOptions, InputOptions, OutputOptions, PRFOptions, RunOptions
from awaic._config.settings import Setting, Settings
from awaic._config.stage_kinds import KINDS, STAGES
from awaic._errors import AwaicError, InputError, PluginError, unknown

log = logging.getLogger("awaic")


@dataclass(frozen=True)
class Choice:
    """A plugin that is ready to run, and where it came from."""

    plugin: Any
    offer: Offer
    on_demand: bool = False
    """Whether it runs only if a later stage needs its result."""

    @property
    def options(self) -> dict[str, Any]:
        return {"plugin": "auto" if self.on_demand else self.offer.name, **values_of(self.plugin)}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the plugin and its package if it fails in a way that it did not mean to."""
        try:
            yield
        except (AwaicError, OSError, MemoryError):
            raise
        except Exception as error:
            raise PluginError(f"{self.offer} failed: {describe(error)}") from error

    def broke(self, how: str) -> PluginError:
        return PluginError(f"{self.offer} {how}")


class Configuration:
    input: InputOptions
    prf: PRFOptions
    grid: GridOptions
    output: OutputOptions
    run: RunOptions

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        for name, options in SECTIONS.items():
            given = {key: setting for key, setting in settings.sections[name].items() if setting.value is not None}
            setattr(self, name, build(options, name, self._with_former_defaults(options, given)))
        if self.input.prf is not None and self.prf.fwhm:
            raise InputError("give input.prf or prf.fwhm, not both")
        if self.has_prf and self._named("prf_builder") not in ("auto", "none"):
            raise InputError("give a PRF or have it measured (prf_builder.plugin), not both")
        if not self.has_prf and self.prf.model_dump(exclude_defaults=True):
            raise InputError("the options under [prf] need a PRF: give input.prf or prf.fwhm")
        if self.run.resume and self.output.directory is None:
            raise InputError("run.resume needs the output directory of the stopped run")
        if self.run.scratch and self.output.directory:
            raise InputError("run.scratch is for runs without an output directory; the others work inside theirs")
        self.stages = {section: self._choose(section) for section in STAGES}
        if self.output.masks and not self.stages["outliers"]:
            raise InputError('output.masks holds the outliers, so it cannot go with outliers.plugin = "none"')
        self.profiles = self._profiles()

    @property
    def has_prf(self) -> bool:
        return self.input.prf is not None or bool(self.prf.fwhm)

    @property
    def may_solve(self) -> bool:
        """Whether frames may come without a WCS."""
        return self.stages["astrometry"] is not None

    @cached_property
    def keywords(self) -> list[str]:
        """The header keywords that the stages want to find in `Frame.keywords`."""
        return [key for choice in self.stages.values() if choice for key in getattr(choice.plugin, "keywords", ())]

    @property
    def interpolator(self) -> Choice:
        assert self.stages["interpolator"]
        return self.stages["interpolator"]

    def base(self, section: str, key: str) -> Path:
        """What the relative paths of a key are relative to."""
        return self.settings.sections[section].get(key, Setting(None)).base

    def defaults(self) -> dict[str, Any]:
        """By ``section.key``: what an option is taken to have been in a run that did not record it."""
        owners = SECTIONS | {section: type(choice.plugin) for section, choice in self.stages.items() if choice}
        owners |= {"instrument": type(self.profiles[0].plugin)} if self.input.instrument != "auto" else {}
        found = {f"{section}.plugin": self._default(section) for section in STAGES}
        for section, owner in owners.items():
            former = getattr(owner, "formerly", {}) if self.settings.first_release else {}
            found |= {f"{section}.{key}": former.get(key, default_of(each)) for key, each in fields_of(owner).items()}
        return found

    def _default(self, section: str) -> str:
        return (self.settings.first_release and KINDS[section].formerly) or KINDS[section].default

    def _named(self, section: str) -> Any:
        chosen = self.settings.sections[section].get("plugin", Setting(self._default(section))).value
        return "none" if chosen is None else chosen

    def _with_former_defaults(self, owner: type, options: dict[str, Setting]) -> dict[str, Setting]:
        former = getattr(owner, "formerly", {}) if self.settings.first_release else {}
        return {key: Setting(value) for key, value in former.items()} | options

    def _choose(self, section: str) -> Choice | None:
        options = dict(self.settings.sections[section])
        file, plugin = options.pop("plugin", Setting(None)).file, self._named(section)
        if plugin == "none":
            if section == "interpolator":
                raise InputError("interpolator.plugin cannot be none: it makes the co-add")
            if unused := [key for key, setting in options.items() if not setting.inherited]:
                advice = " (--hires turns it on)" if section == "deconvolver" else ""
                raise InputError(f'{section}.{unused[0]} has no effect while {section}.plugin is "none"{advice}')
            return None
        on_demand = plugin == "auto" and bool(KINDS[section].on_demand)
        try:
            plugin = self._automatic(section, options) if plugin == "auto" else plugin
            if isinstance(plugin, str):
                options = self._with_former_defaults(installed().find(section, plugin).load(), options)
            return replace(_built(section, plugin, options), on_demand=on_demand)
        except InputError as error:
            if file and str(file) not in str(error):
                raise InputError(f"{file}: {error}") from error
            raise

    def _automatic(self, section: str, options: dict[str, Setting]) -> str:
        if section == "interpolator":
            return "prf" if self.has_prf or self._named("prf_builder") not in ("auto", "none") else "area"
        if section == "deconvolver":
            # --hires once meant mcm, and a command that sets its options still does.
            former = self.settings.first_release or options.keys() & fields_of(installed().find(section, "mcm").load())
            return "mcm" if former else "two-channel"
        return KINDS[section].on_demand or "auto"

    def _profiles(self) -> list[Choice]:
        """The profiles that may read a file, those with the highest priority first."""
        options = self.settings.sections["instrument"]
        if self.input.instrument != "auto":
            return [_built("instrument", self.input.instrument, options)]
        profiles, known = [], set[str]()
        for offer in installed().offers["instrument"]:
            try:
                plugin = offer.load()
            except InputError as error:
                log.warning("%s", error)
                continue
            fields = fields_of(plugin)
            known.update(fields)
            if all(key in options or not field.is_required() for key, field in fields.items()):
                own = {key: setting for key, setting in options.items() if key in fields}
                profiles.append(Choice(build(plugin, "instrument", own), offer))
        for key in options.keys() - known:
            hint = ". The profile is chosen with input.instrument" if key == "plugin" else ""
            raise InputError(f"[instrument]: {unknown('key', key, known)}{hint}")
        for failure in installed().failures:
            log.warning("The plugin %s", failure)
        return sorted(profiles, key=lambda choice: (-getattr(choice.plugin, "priority", 0), choice.offer.name))


def _built(section: str, plugin: Any, options: dict[str, Setting]) -> Choice:
    """From a name, a class or an instance."""
    registry = installed()
    if isinstance(plugin, str | type):
        offer = registry.find(section, plugin) if isinstance(plugin, str) else registry.offer_of(section, plugin)
        return Choice(build(offer.load(), section, options, f" with plugin {offer.name!r}"), offer)
    require_methods(plugin, section, f"{section} = {plugin!r:.60}")
    offer = registry.offer_of(section, type(plugin))
    changes = {key: setting for key, setting in options.items() if not setting.inherited}
    if changes:
        own = {key: Setting(getattr(plugin, key)) for key in fields_of(type(plugin))}
        plugin = build(type(plugin), section, own | changes, f" with plugin {offer.name!r}")
    return Choice(plugin, offer)

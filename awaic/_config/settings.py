"""Options as users give them, in layers: a TOML file, then the command line or keywords."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from awaic._config.options import to_length
from awaic._config.sections import SECTIONS
from awaic._config.stage_kinds import KINDS, STAGES
from awaic._config.text import read_text, read_toml
from awaic._errors import InputError, unknown

_FIRST_RECORD = "# As run by awaic 0.1.0,"


@dataclass(frozen=True)
class Setting:
    value: Any
    file: Path | None = None
    """The TOML file that gave it."""
    base: Path = field(default_factory=Path.cwd)
    """What relative paths in it are relative to."""
    inherited: bool = False
    """Whether it was written for a plugin that a later layer replaced. It then holds only if the new one knows it."""


class Settings:
    """Sections of keys, not yet validated."""

    def __init__(self) -> None:
        self.sections: dict[str, dict[str, Setting]] = {name: {} for name in (*SECTIONS, "instrument", *STAGES)}
        self.files: list[Path] = []
        self.first_release = False
        """Whether what is not set takes the first release's default, so that a run of its is repeated or resumed."""

    def read(self, path: str | os.PathLike[str]) -> None:
        file = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111
        layer = read_toml(file)
        self.first_release |= read_text(file).startswith(_FIRST_RECORD)
        self.update(layer, file)
        self.files.append(file)

    def update(self, layer: Mapping[str, Any], file: Path | None = None) -> None:
        """Lay options over those so far. A stage's section may also be just a plugin: a name, an instance or None."""
        place = f"{file}: " if file else ""
        for name, keys in layer.items():
            if name not in self.sections:
                raise InputError(place + self._refusal(name))
            if not isinstance(keys, Mapping):
                if name not in STAGES or file:
                    example = 'plugin = "..."' if name in STAGES else "its keys"
                    raise InputError(f"{place}{name} is a section: write [{name}], and under it {example}")
                keys = {"plugin": keys}
            section = self.sections[name]
            if name in STAGES and "plugin" in keys:
                earlier = section["plugin"].value if "plugin" in section else KINDS[name].default
                if earlier not in (keys["plugin"], "none", "auto" * (name == "deconvolver")):
                    section.update({key: replace(old, inherited=True) for key, old in section.items()})
            for key, value in keys.items():
                self._set(name, key, Setting(value, file, file.parent) if file else Setting(value))

    def turn_on_hires(self) -> None:
        """Let the options choose the deconvolver, unless one was named."""
        if self.sections["deconvolver"].get("plugin", Setting(None)).value in (None, "none"):
            self.update({"deconvolver": "auto"})

    def follow(self, table: str | os.PathLike[str]) -> None:
        """Stack in the frame of the object that has this track."""
        if self.sections["motion"].get("plugin", Setting(None)).value in (None, "none"):
            self.update({"motion": "track"})
        self.update({"motion": {"table": table}})

    def _set(self, section: str, key: str, setting: Setting) -> None:
        if (section, key) == ("input", "prf") and _is_width(setting):
            section, key = "prf", "fwhm"
        elif (section, key) == ("input", "prf") and _asks_for_stars(setting):
            self._replace_given_prf(setting)
            return
        if key == "plugin" and isinstance(setting.value, str) and setting.value.lower() == "none":
            setting = replace(setting, value="none")
        if (section, key) in (("input", "prf"), ("prf", "fwhm")) and setting.value is not None:
            builder = self.sections["prf_builder"]
            if "plugin" in builder and builder["plugin"].file != setting.file:
                builder.clear()
        # The two ways to give a PRF replace each other, unless one layer gives both, which is an error later.
        for mine, other in ((("input", "prf"), ("prf", "fwhm")), (("prf", "fwhm"), ("input", "prf"))):
            earlier = self.sections[other[0]].get(other[1])
            if (section, key) == mine and earlier and earlier.file != setting.file:
                del self.sections[other[0]][other[1]]
                for detail in ("profile", "beta") if key == "prf" else ("pixel_scale", "oversampling", "center"):
                    if detail in self.sections["prf"] and self.sections["prf"][detail].file == earlier.file:
                        del self.sections["prf"][detail]
        self.sections[section][key] = setting

    def _replace_given_prf(self, setting: Setting) -> None:
        for name, keys in (("input", ["prf"]), ("prf", list(self.sections["prf"]))):
            for key in keys:
                if key in self.sections[name] and self.sections[name][key].file != setting.file:
                    del self.sections[name][key]
        self.sections["prf_builder"]["plugin"] = replace(setting, value="stars")

    def _refusal(self, name: str) -> str:
        homes = [section for section, options in SECTIONS.items() if name in options.model_fields]
        return f"the key {name!r} belongs under [{homes[0]}]" if homes else unknown("section", name, self.sections)


def _values(setting: Setting) -> list[Any]:
    return list(setting.value) if isinstance(setting.value, list | tuple) else [setting.value]


def _asks_for_stars(setting: Setting) -> bool:
    words = [value.lower() if isinstance(value, str) else None for value in _values(setting)]
    return words == ["stars"] and not (setting.base / "stars").is_file()


def _is_width(setting: Setting) -> bool:
    """A bare number counts too, so that the user is asked for its unit and not for a file."""

    def is_one(value: Any) -> bool:
        if hasattr(value, "to_value"):
            return value.unit.physical_type == "angle" or value.unit == "pix"
        if not isinstance(value, str) or os.path.lexists(setting.base / value):
            return isinstance(value, int | float)
        with suppress(ValueError):
            return to_length(value) is not None
        return bool(re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*", value))

    return bool(_values(setting)) and all(map(is_one, _values(setting)))


def parse_assignment(text: str) -> tuple[str, str, Any]:
    """Section, key and value of ``section.key=value``. The value is read as TOML, or else as a string."""
    name, equals, value = text.partition("=")
    section, dot, key = name.strip().partition(".")
    key, _, inner = key.partition(".")
    if not (equals and dot and key):
        raise InputError(f"--set needs section.key=value, as in interpolator.weights=frame, not {text!r}")
    try:
        parsed = tomllib.loads(f"value = {value}")
    except tomllib.TOMLDecodeError:
        parsed = {}
    found = parsed["value"] if len(parsed) == 1 else value.strip()
    return section, key, {inner: found} if inner else found

"""What a class declares as its options: reading the declaration, building from it, and spelling values back."""

import dataclasses
import inspect
import typing
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic.dataclasses import dataclass as checked_dataclass
from pydantic.fields import FieldInfo

from awaic._config.paths import locate
from awaic._config.settings import Setting
from awaic._errors import InputError, loosely, unknown

_DATACLASS_CONFIG = ConfigDict(use_attribute_docstrings=True, arbitrary_types_allowed=True)


def fields_of(plugin: type) -> dict[str, FieldInfo]:
    """The options of an `Options` class or a dataclass. Any other class has none."""
    if issubclass(plugin, BaseModel):
        return dict(plugin.model_fields)
    if dataclasses.is_dataclass(plugin):
        return dict(_checked(plugin).__pydantic_fields__)
    return {}


@cache
def _checked(plugin: Any) -> Any:
    """A validating subclass of a plain dataclass."""
    return checked_dataclass(config=_DATACLASS_CONFIG, frozen=plugin.__dataclass_params__.frozen)(plugin)


def build(plugin: type, section: str, settings: Mapping[str, Setting], owner: str = "") -> Any:
    """An instance with these options. Errors name the file, the key and the value."""
    fields = fields_of(plugin)
    values = {}
    for key, setting in settings.items():
        if key in fields:
            annotation = fields[key].annotation
            value = _located(setting.value, setting.base) if _takes_path(annotation) else setting.value
            values[key] = _as_declared(value, annotation)
        elif not setting.inherited:
            raise InputError(f"{_place(setting)}[{section}]{owner}: {unknown('key', key, fields)}")
    try:
        if dataclasses.is_dataclass(plugin):
            checked = _checked(plugin)(**values)
            values = {key: getattr(checked, key) for key in values}
        return plugin(**values)
    except ValidationError as error:
        # A union complains once for each of its types: keep the first complaint about each key.
        complaints = dict(_complaint(section, settings, each) for each in error.errors()[::-1])
        raise InputError("\n".join(list(complaints.values())[::-1])) from None
    except (TypeError, ValueError) as error:
        raise InputError(f"[{section}]{owner}: {error}") from error


def _complaint(section: str, settings: Mapping[str, Setting], error: Any) -> tuple[str, str]:
    key = str(error["loc"][0]) if error["loc"] else ""
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if key in settings:
        return key, f"{_place(settings[key])}{section}.{key} = {settings[key].value!r:.80}: {cause}"
    place = next((_place(setting) for setting in settings.values() if setting.file), "")
    return key, f"{place}{section}.{key}: {cause}" if key else f"{place}[{section}]: {cause}"


def _place(setting: Setting) -> str:
    return f"{setting.file}: " if setting.file else ""


def _as_declared(value: Any, annotation: Any) -> Any:
    """One of an option's choices, in whatever case and with whichever hyphen it was typed."""
    if isinstance(value, str):
        if typing.get_origin(annotation) is typing.Literal:
            alike = [each for each in typing.get_args(annotation) if loosely(str(each)) == loosely(value)]
            return alike[0] if len(alike) == 1 else value
        for part in typing.get_args(annotation):
            value = _as_declared(value, part)
    return value


def _takes_path(annotation: Any) -> bool:
    return annotation is Path or any(map(_takes_path, typing.get_args(annotation)))


def _located(value: Any, base: Path) -> Any:
    if isinstance(value, list | tuple):
        return [_located(each, base) for each in value]
    return locate(value, base) if isinstance(value, str | Path) else value


def values_of(plugin: Any) -> dict[str, Any]:
    """The options of an instance as TOML can hold them. Those that are None, or that TOML cannot hold, are left out."""
    if isinstance(plugin, BaseModel):
        values = plugin.model_dump(warnings=False)
    else:
        values = {key: getattr(plugin, key) for key in fields_of(type(plugin))}
    return {key: spelled for key, value in values.items() if (spelled := plain(value)) is not None}


def default_of(field: FieldInfo) -> Any:
    """A field's default as TOML can hold it, or None."""
    if field.is_required() or (value := field.get_default(call_default_factory=True)) is None:
        return None
    annotation: Any = typing.Annotated[field.annotation, field] if field.metadata else field.annotation
    if not isinstance(value, str | bool | float) and field.metadata:
        value = TypeAdapter(annotation, config=ConfigDict(arbitrary_types_allowed=True)).dump_python(
            value, warnings=False
        )
    return plain(value)


def plain(value: Any) -> Any:
    if isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "to_value") and not value.shape:
        return f"{float(value.value)!r} {value.unit}"
    if isinstance(value, Mapping):
        return {str(key): spelled for key, each in value.items() if (spelled := plain(each)) is not None}
    if isinstance(value, list | tuple):
        items = [plain(each) for each in value]
        return None if None in items else items
    return None


def summary_of(plugin: type) -> str:
    """The class's own docstring."""
    return inspect.cleandoc(plugin.__dict__.get("__doc__") or "")

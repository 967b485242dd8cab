"""What a saved policy or a run says a policy is: its method's name, and its checked settings.

Names come from `policies.register`, and from installed packages' entry points. An entry point is
imported only when its method is asked for, so a broken package spoils no other method.
"""

import dataclasses
from collections.abc import Callable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeVar, dataclass_transform

import pydantic

_Class = TypeVar("_Class")
_CONFIG = pydantic.ConfigDict(
    extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True
)


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(pydantic.Field,))
def with_settings(cls: type[_Class]) -> type[_Class]:
    """Make a policy's annotated attributes its keyword arguments.

    Their types and any `pydantic.Field` limits are checked. They can then be set in `make`, in an
    experiment file and with `--set`, and they are saved with the policy.
    """
    decorate: Callable[[Any], Any] = pydantic.dataclasses.dataclass(
        kw_only=True, eq=False, config=_CONFIG
    )
    return decorate(cls)


def setting_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)] if _has_settings(cls) else []


def takes_only_settings(cls: type) -> bool:
    """Whether `settings_of` an instance is enough to make it again."""
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base))
    return owner is object or "__dataclass_fields__" in vars(owner)


def settings_of(policy: object) -> dict[str, Any]:
    """A policy's keyword arguments, as JSON. One that is None by default and now is left out."""
    cls: Any = type(policy)
    if not _has_settings(cls):
        return {}
    try:
        settings = pydantic.TypeAdapter(cls).dump_python(policy, mode="json", exclude_none=True)
    except (ValueError, pydantic.PydanticUserError) as error:
        raise ValueError(
            f"the settings of {cls.__name__} must be numbers, text, or lists and tables of them; "
            f"return arrays from `to_arrays` instead ({error})"
        ) from None
    switched_off = [
        field.name
        for field in dataclasses.fields(cls)
        if getattr(policy, field.name) is None
        and getattr(field.default, "default", field.default) is not None
    ]
    return dict(settings) | dict.fromkeys(switched_off)


def _has_settings(cls: type) -> bool:
    return dataclasses.is_dataclass(cls)


ENTRY_POINT_GROUP = "hydro_env.policies"

registered: dict[str, type] = {}


@cache
def installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def load_installed(name: str) -> type:
    point = installed()[name]
    try:
        cls: type = point.load()
    except Exception as error:
        raise ValueError(
            f"the method {name!r} is installed as {point.value}, but importing it raised "
            f"{type(error).__name__}: {error}"
        ) from error
    return cls


def name_of(policy: object) -> str | None:
    """The name of a policy's method, or None if its class has none."""
    cls = type(policy)
    if name := next((name for name, known in registered.items() if known is cls), None):
        return name
    package = _package(cls.__module__)
    offered = (n for n, point in installed().items() if _package(point.module) == package)
    return next((n for n in offered if n not in registered and load_installed(n) is cls), None)


def is_built_in(cls: type) -> bool:
    return _package(cls.__module__) == "policies" and cls in registered.values()


def _package(module: str) -> str:
    return module.partition(".")[0]

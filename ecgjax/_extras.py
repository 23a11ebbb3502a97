"""Importing optional dependencies, with an error that names the extra to install."""

from importlib import import_module
from types import ModuleType
from typing import Literal

from ecgjax._errors import EcgjaxError


def require(module: str, extra: Literal["formats", "export", "web"]) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise EcgjaxError(
            f"this needs the package {module.partition('.')[0]}; run: pip install 'ecgjax[{extra}]'"
        ) from None

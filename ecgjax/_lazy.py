"""Lazy imports of a package's public names, so that using one does not import the rest."""

import ast
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Build a package's `__getattr__` and `__dir__`.

    Each name is imported as in the package's `if TYPE_CHECKING:` block, so that the runtime agrees
    with type checkers and the manual. That block may hold only absolute `from` imports.
    """
    module = sys.modules[package]
    module_of = {
        alias.name: statement.module or ""
        for block in ast.parse(inspect.getsource(module)).body
        if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING"
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def find(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if module_of[name] == package:
            return import_module(f"{package}.{name}")
        return getattr(import_module(module_of[name]), name)

    def listed() -> list[str]:
        return [*module.__all__, *vars(module).keys() & {"__version__"}]

    return find, listed

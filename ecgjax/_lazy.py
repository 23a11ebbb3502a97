"""Public names that load on first use, so that importing one thing does not import all."""

import ast
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`.

    Each name comes from where the package's `if TYPE_CHECKING:` block says, so that what runs is
    what type checkers and the manual see. That block holds only absolute `from` imports.
    """
    module = sys.modules[package]
    home_of = {
        alias.name: statement.module or ""
        for block in ast.parse(inspect.getsource(module)).body
        if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING"
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def find(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if home_of[name] == package:
            return import_module(f"{package}.{name}")
        return getattr(import_module(home_of[name]), name)

    def listed() -> list[str]:
        return [*module.__all__, *vars(module).keys() & {"__version__"}]

    return find, listed

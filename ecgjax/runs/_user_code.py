"""Custom models, losses and optimisers: loading them, storing a model with its run, and trust.

Code runs only if the user has named it in this call, or has chosen to trust a run's code.
"""

import hashlib
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ecgjax._errors import EcgjaxError, brief, suggest
from ecgjax._files import replacing

_OBJECT = "<python>"  # in place of a file's name
SOURCE, _PICKLE = "model.py", "model.pickle"


@dataclass
class _Scope:
    trusts_runs: bool = False
    named: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, bytes] = field(default_factory=dict)  # as they were executed


_scope: ContextVar[_Scope | None] = ContextVar("user_code", default=None)


@contextmanager
def user_code(objects: Mapping[str, Any] | None = None, trust: bool = False) -> Iterator[None]:
    """Scope user code to one command or call. `objects` has its objects, keyed by `name_of`."""
    token = _scope.set(_Scope(trust, dict(objects or {})))
    try:
        yield
    finally:
        _scope.reset(token)


def trust_runs(trust: bool) -> bool:
    """Set whether code stored with runs is trusted, for the rest of the command."""
    if scope := _scope.get():
        scope.trusts_runs = trust
    return trust


def name_of(role: str, given: Any) -> str:
    """The placeholder name for a Python object in a recipe."""
    name = getattr(given, "__name__", None) or type(given).__name__
    return f"{_OBJECT}:{name}" if role == "model" else f"{_OBJECT}:{role}"


def resolve(name: str) -> Any:
    """Load the code that the user's recipe names. Never call this with a name read from a run."""
    scope, (place, _, attribute) = _scope.get() or _Scope(), name.rpartition(":")
    if name in scope.named:
        return scope.named[name]
    if place == _OBJECT:
        raise EcgjaxError(f"{name}: was an object in Python; give it to ecgjax.train again")
    if place.endswith(".py"):
        scope.sources[name] = _read(Path(place))
        module = _execute(scope.sources[name], Path(place), Path(place).parent)
    else:
        module = _import(place)
    return scope.named.setdefault(name, _attribute(module, place, attribute))


def source_of(name: str) -> bytes:
    """The source of the file that defines `name`, as it was executed. Empty without a file."""
    scope, place = _scope.get() or _Scope(), name.rpartition(":")[0]
    return (scope.sources.get(name) or _read(Path(place))) if place.endswith(".py") else b""


def store_model(name: str, folder: Path) -> None:
    """Store a custom model: copy its file or pickle its object. An installed module is skipped."""
    source = resolve(name)
    if name.startswith(_OBJECT):
        import cloudpickle  # which, unlike pickle, keeps a class that a script or notebook defines

        try:
            content = cloudpickle.dumps(source)
        except Exception as error:  # whatever the object's own methods raise
            raise EcgjaxError(
                f"model {name}: cannot be stored ({brief(error)}); define it in a file, and set "
                "model.name to FILE.py:NAME"
            ) from error
    else:
        content = source_of(name)
    write_model(name, content, folder)


def write_model(name: str, content: bytes, folder: Path) -> None:
    if content:
        with replacing(folder / _file_of(name)) as stored:
            stored.write(content)


def stored_model(name: str, folder: Path) -> bytes:
    return _read(folder / file) if (file := _file_of(name)) else b""


def _file_of(name: str) -> str:
    """The file in which a run keeps this model, if it keeps one."""
    place = name.rpartition(":")[0]
    return _PICKLE if place == _OBJECT else SOURCE * place.endswith(".py")


def model_of_run(name: str, folder: Path, content: bytes | None = None) -> Any | None:
    """A run's custom model, or None unless the user has named this model or trusts the run."""
    scope, (place, _, attribute) = _scope.get() or _Scope(), name.rpartition(":")
    if name in scope.named or not scope.trusts_runs:
        return scope.named.get(name)
    content = stored_model(name, folder) if content is None else content
    if place.endswith(".py"):
        module = _execute(content, folder / SOURCE, Path(place).parent)
        return _attribute(module, str(folder / SOURCE), attribute)
    if place != _OBJECT:
        return _attribute(_import(place), place, attribute)
    try:
        return pickle.loads(content)
    except Exception as error:
        raise EcgjaxError(
            f"{folder / _PICKLE}: cannot be loaded ({brief(error)}); open it with the Python "
            "version and the modules that it was trained with"
        ) from error


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise EcgjaxError(f"{file}: cannot be read ({brief(error)}); check the path") from None


def _execute(source: bytes, file: Path, siblings: Path) -> ModuleType:
    """Run a file once per content, so runs share its classes. It may import from `siblings`."""
    name = f"_ecgjax_own_{hashlib.sha256(source).hexdigest()[:16]}"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)  # dataclasses look for it there
    module.__file__ = str(file)
    sys.path.append(str(siblings))
    try:
        exec(compile(source, file, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(str(siblings))
    return module


def _import(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, ValueError, TypeError) as error:
        raise EcgjaxError(
            f"{name}: cannot be imported ({brief(error)}); install it, or give FILE.py:NAME"
        ) from None


def _attribute(module: ModuleType, place: str, name: str) -> Any:
    if not hasattr(module, name):
        known = [key for key in vars(module) if not key.startswith("_")]
        raise EcgjaxError(f"{place}: defines no {name}; {suggest(name, known)}")
    return getattr(module, name)

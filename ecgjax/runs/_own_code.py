"""A user's own model, loss and optimiser: finding them, keeping the model with its run, and trust.

Code runs only if the user has named it in this call, or has said to trust a run's.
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
    sources: dict[str, bytes] = field(default_factory=dict)  # as they were when they ran


_scope: ContextVar[_Scope | None] = ContextVar("own_code", default=None)


@contextmanager
def own_code(objects: Mapping[str, Any] | None = None, trust: bool = False) -> Iterator[None]:
    """Around one command or call. `objects` are those that it was given, by `name_of`."""
    token = _scope.set(_Scope(trust, dict(objects or {})))
    try:
        yield
    finally:
        _scope.reset(token)


def trust_runs(wanted: bool) -> bool:
    """For the rest of the command."""
    if scope := _scope.get():
        scope.trusts_runs = wanted
    return wanted


def name_of(role: str, given: Any) -> str:
    """What stands in the recipe for an object."""
    name = getattr(given, "__name__", None) or type(given).__name__
    return f"{_OBJECT}:{name}" if role == "model" else f"{_OBJECT}:{role}"


def resolve(name: str) -> Any:
    """For a name in the user's own recipe, and never for one that was read from a run."""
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
    """The text of the file that a name is in, as it was when it ran. Empty without a file."""
    scope, place = _scope.get() or _Scope(), name.rpartition(":")[0]
    return (scope.sources.get(name) or _read(Path(place))) if place.endswith(".py") else b""


def store_model(name: str, folder: Path) -> None:
    """A file is copied, and an object pickled. An installed module needs neither."""
    source = resolve(name)
    if name.startswith(_OBJECT):
        import cloudpickle  # which, unlike pickle, keeps a class that a script or notebook defines

        try:
            file, content = _PICKLE, cloudpickle.dumps(source)
        except Exception as error:  # whatever the object's own methods raise
            raise EcgjaxError(
                f"model {name}: cannot be stored ({brief(error)}); define it in a file, and set "
                "model.name to FILE.py:NAME"
            ) from error
    elif content := source_of(name):
        file = SOURCE
    else:
        return
    with replacing(folder / file) as stored:
        stored.write(content)


def model_of_run(name: str, folder: Path) -> Any | None:
    """None unless the user has named this very model, or trusts the run."""
    scope, (place, _, attribute) = _scope.get() or _Scope(), name.rpartition(":")
    if name in scope.named or not scope.trusts_runs:
        return scope.named.get(name)
    if place.endswith(".py"):
        module = _execute(_read(folder / SOURCE), folder / SOURCE, Path(place).parent)
        return _attribute(module, str(folder / SOURCE), attribute)
    if place != _OBJECT:
        return _attribute(_import(place), place, attribute)
    content = _read(folder / _PICKLE)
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


def _execute(source: bytes, file: Path, neighbours: Path) -> ModuleType:
    """Once for each text, so that runs of one model share its class. It may import `neighbours`."""
    name = f"_ecgjax_own_{hashlib.sha256(source).hexdigest()[:16]}"
    if name in sys.modules:
        return sys.modules[name]
    module = sys.modules[name] = ModuleType(name)  # dataclasses look for it there
    module.__file__ = str(file)
    sys.path.append(str(neighbours))
    try:
        exec(compile(source, file, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(str(neighbours))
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
        known = [own for own in vars(module) if not own.startswith("_")]
        raise EcgjaxError(f"{place}: defines no {name}; {suggest(name, known)}")
    return getattr(module, name)

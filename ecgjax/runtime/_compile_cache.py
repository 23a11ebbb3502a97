"""JAX's persistent compilation cache, switched on for a command and kept in repair."""

import functools
import hashlib
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import flax
import jax
from jax.experimental.compilation_cache import compilation_cache

from ecgjax.runtime._cache import cache_folder, evict

_MIN_COMPILE_TIME_KEY = "jax_persistent_cache_min_compile_time_secs"
_TRACING_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision")
_CACHE_ERROR = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"


@contextmanager
def compile_cache() -> Iterator[None]:
    """Enable the compilation cache, unless the user has given JAX a cache folder already.

    Several hosts get none: they can hang if one loads a program that another compiles. Only the
    user knows whether they all see one folder, and on CPUs their entries differ even then.
    """
    several = jax.process_count() > 1
    if several and jax.default_backend() == "cpu":
        jax.config.update("jax_enable_compilation_cache", False)
    if several or jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    folder = cache_folder() / "compiled"
    evict("compiled")
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        # A kill or a full disk can cut an entry short, and JAX never replaces one that exists.
        if match := re.match(_CACHE_ERROR, str(message)):
            _remove(folder, f"{match[2]}-*")
        else:
            show(message, *details, **more)

    min_compile_s = jax.config.values[_MIN_COMPILE_TIME_KEY]
    _use(str(folder), min(min_compile_s, 0.1))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _CACHE_ERROR)
            warnings.showwarning = repair
            yield
    finally:
        _use(None, min_compile_s)


def cached_trace(key: object, make: Callable[[], bytes]) -> bytes:
    """The result of `make`, a built-in network's serialised trace, through the trace cache.

    JAX's cache saves the compilation, but not the tracing that comes before it.
    """
    settings = sorted(item for item in jax.config.values.items() if item[0] in _TRACING_SETTINGS)
    facts = (
        key,
        _networks_source(),
        jax.__version__,
        flax.__version__,
        jax.default_backend(),
        settings,
    )
    name = hashlib.sha256(repr(facts).encode()).hexdigest()
    path = cache_folder() / "compiled" / f"traced-{name}"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    content = make()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return content


def is_cache_enabled() -> bool:
    """Whether a command has enabled ecgjax's compilation cache."""
    is_ours = jax.config.values["jax_compilation_cache_dir"] == str(cache_folder() / "compiled")
    return is_ours and jax.config.values["jax_enable_compilation_cache"]


@functools.cache
def _networks_source() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(
        f for name in ("nn", "models", "tasks", "runs") for f in (package / name).rglob("*.py")
    ):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _use(folder: str | None, min_compile_s: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update(_MIN_COMPILE_TIME_KEY, min_compile_s)
    compilation_cache.reset_cache()


def _remove(folder: Path, pattern: str) -> None:
    with suppress(OSError):  # another job was faster, or the folder is not ours to write
        for entry in folder.glob(pattern):
            entry.unlink()

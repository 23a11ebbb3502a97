"""Paths in Google Cloud Storage: `epath`'s, with the few methods of pathlib's that it lacks."""

import functools
import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Self

import fsspec
from etils.epath import backend, gpath

from ecgjax._errors import brief


@functools.cache
def _file_system() -> Any:
    """The fsspec file system instance that `epath` uses."""
    if os.environ.get("STORAGE_EMULATOR_HOST"):  # which wants no search for credentials
        fsspec.config.conf.setdefault("gcs", {}).setdefault("token", "anon")
        os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    files: Any = backend.fsspec_backend.fs("gs://")
    files.dircache.use_listings_cache = False  # other jobs write there too
    return files


@contextmanager
def _client(path: object) -> Iterator[Any]:
    """Yield the file system, and turn any client error into an OSError that names `path`."""
    try:
        yield _file_system()
    except FileNotFoundError:
        raise FileNotFoundError(2, "No such object or bucket", str(path)) from None
    except Exception as error:
        raise OSError(None, brief(error), str(path)) from None


def _remote(name: str) -> Callable[..., Any]:
    def method(self: "BucketPath", *arguments: Any, **options: Any) -> Any:
        with _client(self):
            return getattr(gpath.PosixGPath, name)(self, *arguments, **options)

    return method


class BucketPath(gpath.PosixGPath):
    _backend = backend.fsspec_backend  # with TensorFlow, `epath` would store half-written objects
    exists, is_dir = map(_remote, ("exists", "is_dir"))
    read_bytes, write_bytes = map(_remote, ("read_bytes", "write_bytes"))

    @contextmanager
    def open(self, mode: str) -> Iterator[Any]:
        """Open in binary mode. An object appears atomically, when its writer is closed."""
        with _client(self), super().open(mode) as file:
            try:
                yield file
            except BaseException:
                if isinstance(file, fsspec.spec.AbstractBufferedFile) and file.writable():
                    file.buffer, file.closed = io.BytesIO(), True  # or it stores a partial object
                raise

    def iterdir(self) -> Iterator[Self]:
        with _client(self) as files:
            names = [name.rstrip("/") for name in files.ls(str(self))]
        inside = f"{str(self).removeprefix('gs://')}/"
        return iter({self / name.removeprefix(inside) for name in names if name.startswith(inside)})

    def objects(self) -> dict[str, str]:
        """All objects under this prefix, each with a stamp that changes when the object does."""
        with _client(self) as files:
            listing = files.find(f"{self}/", detail=True)
        inside = f"{str(self).removeprefix('gs://')}/"
        return {
            name.removeprefix(inside): _stamp(info)
            for name, info in sorted(listing.items())
            if name.startswith(inside) and info["type"] == "file" and not name.endswith("/")
        }

    def stamp(self) -> str:
        with _client(self) as files:
            return _stamp(files.info(str(self)))

    def fetch(self, targets: Mapping[str, str]) -> None:
        """Download objects under this prefix to local files, concurrently."""
        with _client(self) as files:
            files.get([f"{self}/{name}" for name in targets], list(targets.values()))

    def unlink(self, missing_ok: bool = False) -> None:
        """Delete the object. `epath` would take a name such as `lr[0]` for a glob pattern."""
        with suppress(*[FileNotFoundError] * missing_ok), _client(self) as files:
            files.rm_file(str(self))

    def rmtree(self, missing_ok: bool = True) -> None:
        for path in (*(self / name for name in self.objects()), self):
            path.unlink(missing_ok=True)

    def mkdir(self, *_: Any, **__: Any) -> None:
        """Do nothing: buckets have no empty folders. `epath` would try to create the bucket."""

    def absolute(self) -> Self:
        return self

    def resolve(self, strict: bool = False) -> Self:
        return self

    def samefile(self, other: object) -> bool:
        return str(self) == str(other)


def _stamp(info: Mapping[str, Any]) -> str:
    return "|".join(str(info.get(key)) for key in ("size", "crc32c", "md5Hash"))

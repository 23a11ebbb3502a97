"""From folders of records to training batches."""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.tasks._stream import dataset

__all__ = ["dataset"]

__getattr__ = lazy_names("ecgjax", {"tasks._stream": "dataset"})


def __dir__() -> list[str]:
    return __all__

"""From folders of records to training batches."""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.data.pipeline._stream import dataset

__all__ = ["dataset"]

__getattr__ = lazy_names(__name__, {"pipeline._stream": "dataset"})


def __dir__() -> list[str]:
    return __all__

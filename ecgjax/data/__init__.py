"""From folders of records to training batches."""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.training._stream import dataset

__all__ = ["dataset"]

__getattr__, __dir__ = lazy_names(__name__)

"""NumPy functions on `(time, lead)` arrays in mV: filters, resampling, leads and slices.

Training and prediction use these same functions. `ecgjax.augment` has augmentations for JAX.
"""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.signal._filters import band_pass, fill_gaps, resample
    from ecgjax.signal._limbs import arrange_leads
    from ecgjax.signal._slices import cut_slices

__all__ = ["arrange_leads", "band_pass", "cut_slices", "fill_gaps", "resample"]

__getattr__, __dir__ = lazy_names(__name__)

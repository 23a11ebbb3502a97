"""A TPU host's chips, as far as they are known before JAX is imported."""

import os
from importlib.util import find_spec
from pathlib import Path

_DEVICE_FILES = Path("/dev")
_CHIP_BOUNDS = {1: "1,1,1", 2: "1,2,1", 4: "2,2,1", 8: "2,4,1"}


def tpu_chips() -> int:
    """The number of TPU chips. VFIO devices may be others, so they count only with libtpu."""
    by_vfio = list(_DEVICE_FILES.glob("vfio/[0-9]*"))
    return len(list(_DEVICE_FILES.glob("accel[0-9]*")) or (find_spec("libtpu") and by_vfio) or ())


def uses_tpu() -> bool:
    allowed = os.environ.get("JAX_PLATFORMS") or "tpu"
    return bool(tpu_chips() and find_spec("libtpu")) and "tpu" in allowed


def is_whole_slice() -> bool:
    """Whether the environment lists no other host. Kaggle's lists `local`, which is no address."""
    hosts = os.environ.get("TPU_PROCESS_ADDRESSES") or os.environ.get("TPU_WORKER_HOSTNAMES")
    return bool(hosts and "," not in hosts) and os.environ.get("MEGASCALE_NUM_SLICES", "1") == "1"


def keep_to_this_host() -> None:
    """Limit libtpu to this host before JAX starts, or a pod's worker waits for the others."""
    if uses_tpu() and "TPU_PROCESS_BOUNDS" not in os.environ:
        chips = os.environ.get("TPU_CHIPS_PER_HOST_BOUNDS") or _CHIP_BOUNDS.get(tpu_chips())
        os.environ["TPU_PROCESS_BOUNDS"] = os.environ["TPU_HOST_BOUNDS"] = "1,1,1"
        if chips:
            os.environ.setdefault("TPU_CHIPS_PER_PROCESS_BOUNDS", chips)

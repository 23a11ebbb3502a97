"""The devices that a step is compiled for: this machine's, or some that are only described."""

import math
import os
import re
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from ecgjax._errors import EcgjaxError
from ecgjax.io._limits import free_memory_bytes
from ecgjax.runtime._accelerators import device_bytes

LOCAL = "local"

_TOPOLOGIES_2D = ("1x1", "2x2", "2x4", "4x4", "4x8", "8x8", "8x16", "16x16")
_TOPOLOGIES_3D = ("2x2x1", "2x2x2", "2x2x4", "2x4x4", "4x4x4", "4x4x8", "4x8x8", "8x8x8")
# Without these, the library asks a metadata server which slice it is on, and locks the chips.
_OFFLINE = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    "TPU_LOG_DIR": "disabled",
}


class _Generation(NamedTuple):
    name: str  # the compiler's
    cores: int  # of a chip. A slice's name counts these, and JAX gives each chip one device.
    shapes: Sequence[str]
    clock_hz: float


_GENERATIONS = {
    "v4": _Generation("v4", 2, _TOPOLOGIES_3D, 1.05e9),
    "v5e": _Generation("v5e", 1, _TOPOLOGIES_2D, 1.5e9),
    "v5p": _Generation("v5", 2, _TOPOLOGIES_3D, 1.75e9),
    "v6e": _Generation("v6e", 1, _TOPOLOGIES_2D, 1.75e9),
}


class _Gpu(NamedTuple):
    """The specifications of a GPU's SXM model with 80 GB."""

    major: int  # of its compute capability
    cores: int
    fpus: int  # of a core
    shared_kib: int  # of a core
    cache_mib: int
    clock_ghz: float
    bytes_per_s: int

    def description(self, name: str) -> str:
        shared = 1024 * self.shared_kib
        facts = {
            "core_count": self.cores,
            "fpus_per_core": self.fpus,
            "clock_rate_ghz": self.clock_ghz,
            "device_memory_size": _GPU_BYTES,
            "memory_bandwidth": self.bytes_per_s,
            "l2_cache_size": self.cache_mib * 2**20,
            "shared_memory_per_core": shared,
            "shared_memory_per_block_optin": shared - 1024,
            "shared_memory_per_block": 48 * 1024,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": 2048,
            "registers_per_core_limit": 2**16,
            "registers_per_block_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "cuda_compute_capability": f"{{ major: {self.major} }}",
        }
        device = " ".join(f"{key}: {value}" for key, value in facts.items())
        return (
            f'gpu_device_info {{ {device} }} platform_name: "CUDA" '
            f'dnn_version_info {{ major: 9 minor: 8 }} device_description_str: "{name.upper()}"'
        )


_GPUS = {
    "a100": _Gpu(8, 108, 64, 164, 40, 1.41, 2039 * 10**9),
    "h100": _Gpu(9, 132, 128, 228, 50, 1.98, 3350 * 10**9),
}
_GPU_BYTES, _JAX_MEMORY_FRACTION = 80 * 2**30, 0.75


class Target(NamedTuple):
    name: str
    devices: Sequence[Any]
    hosts: int
    clock_hz: float | None  # of the cycles that its compiler counts
    memory_bytes: int | None  # of a device, where the compiler does not enforce it
    options: dict[str, Any] | None = None  # for the compiler


def open_target(name: str) -> Target:
    """The devices that `--target` names. Call it before JAX starts."""
    if name == LOCAL:
        devices = jax.local_devices()
        limit = device_bytes(devices[0]) or free_memory_bytes() // len(devices)
        return Target(f"{len(devices)} local {devices[0].device_kind}", devices, 1, None, limit)
    if match := re.fullmatch(r"([ah]100)(?:-([1-9]\d{0,3}))?", name.lower()):
        return _gpus(name, match[1], int(match[2] or 1))
    generation, shape, chips = _slice(name)
    if not find_spec("libtpu"):
        raise EcgjaxError(
            f"--target {name} needs the TPU's compiler; run: pip install 'ecgjax[tpu]'"
        )
    os.environ.update(_OFFLINE)
    jax.config.update("jax_platforms", "cpu")
    devices = topologies.get_topology_desc(
        f"{generation.name}:{shape}",
        "tpu",
        chip_config_name="megacore" if generation.cores > 1 else "default",
        chips_per_host_bounds=(1, 1, 1) if chips == 1 else (2, 2, 1),
    ).devices
    hosts = 1 if chips * generation.cores <= 8 else chips // 4
    return Target(name, devices, hosts, generation.clock_hz, None)


def _gpus(name: str, kind: str, count: int) -> Target:
    if count > 8 and count % 8:
        raise EcgjaxError(f"--target {name}: a host has 8 GPUs; give up to 8, or a multiple of 8")
    if not (find_spec("jax_cuda12_plugin") or find_spec("jax_cuda13_plugin")):
        raise EcgjaxError(
            f"--target {name} needs the GPU's compiler; run: pip install 'ecgjax[cuda]'"
        )
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # which asks the driver
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # registers the plug-in
    hosts, described = -(-count // 8), _GPUS[kind].description(kind)
    devices = topologies.get_topology_desc(
        platform="cuda", target_config=described, topology=f"1x{hosts}x{count // hosts}"
    ).devices
    # Tuning times kernels on the device, and without it Triton finds no tiles for large matmuls.
    untuned = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    return Target(name, devices, hosts, None, int(_JAX_MEMORY_FRACTION * _GPU_BYTES), untuned)


def _slice(name: str) -> tuple[_Generation, str, int]:
    """The generation, shape and number of chips that Google Cloud means by a name.

    >>> [_slice(name)[1:] for name in ("v5e-8", "v4-8", "v5litepod-16")]
    [('2x4', 8), ('2x2x1', 4), ('4x4', 16)]
    """
    match = re.fullmatch(r"(\w+)-(\d+)", name.lower().replace("v5litepod", "v5e"))
    if not match or match[1] not in _GENERATIONS:
        raise EcgjaxError(
            f"--target {name}: no such target; give {LOCAL}, or one of "
            f"{', '.join([*_GENERATIONS, *_GPUS])} with a size, such as v5e-8"
        )
    generation, sizes = _GENERATIONS[match[1]], {}
    for shape in generation.shapes:
        chips = math.prod(map(int, shape.split("x")))
        sizes[str(chips * generation.cores)] = generation, shape, chips
    if match[2] not in sizes:
        raise EcgjaxError(f"--target {name}: the sizes of {match[1]} are {', '.join(sizes)}")
    return sizes[match[2]]

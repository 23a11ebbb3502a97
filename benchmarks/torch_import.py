"""Import a PyTorch twin's state dict with `ecgjax.save`, and compare the two networks' outputs.

python benchmarks/torch_import.py
"""

import tempfile
from pathlib import Path

import jax
import numpy as np
import safetensors.torch
import torch
from twins.transformer import Transformer

import ecgjax

if __name__ == "__main__":
    signal = np.random.default_rng(0).normal(0, 0.3, (4, 256, 12)).astype(np.float32)
    model = ecgjax.models.create("vit_tiny", 3)
    twin = Transformer(jax.jit(model.init)(jax.random.key(0), signal)["params"], 0).eval()
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        for weight in twin.parameters():  # so that none is still what ours starts from
            weight += 0.05 * torch.randn_like(weight)
        safetensors.torch.save_file(twin.state_dict(), file := Path(folder, "twin.safetensors"))
        keys = {"train.init_map": {f"blocks.{n}": f"block{n + 1}" for n in range(model.depth)}}
        ours = ecgjax.save(Path(folder, "run"), file, "ptbxl_quick", "vit_tiny", [*"abc"], set=keys)
        theirs = twin(torch.from_numpy(signal), None).numpy()
        error = np.abs(ours.apply(ours.variables, signal) - theirs).max()
    print(f"logits of up to {np.abs(theirs).max():.2f} differ by at most {error:.1e}")

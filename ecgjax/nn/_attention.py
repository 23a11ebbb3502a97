"""The transformer's encoder block (Vaswani et al., 2017), with layer norm first as in ViT."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax._errors import EcgjaxError

_INIT = nn.initializers.truncated_normal(0.02)


class TransformerBlock(nn.Module):
    """Self-attention and an MLP, each after a layer norm and beside a shortcut.

    It knows nothing of the tokens' order, so add positions to its input. The GELU is the tanh
    approximation.

    Attributes:
        heads: attention heads. Their number must divide the channels.
        expansion: the MLP's hidden width, as a multiple of the channels.

    Examples:
        >>> block = TransformerBlock(heads=2)
        >>> block.init_with_output(jax.random.key(0), jnp.ones((2, 10, 8)))[0].shape
        (2, 10, 8)
    """

    heads: int
    expansion: int = 4

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch token channel"]
    ) -> Float[Array, "batch token channel"]:
        batch, tokens, width = x.shape
        if width % self.heads:
            raise EcgjaxError(f"{self.heads} heads do not divide a width of {width}; change one")
        dense = partial(nn.Dense, dtype=x.dtype, kernel_init=_INIT)
        norm = partial(nn.LayerNorm, dtype=x.dtype)
        x = x.reshape(-1, width)  # so that no gradient of a kernel needs a transpose
        qkv = dense(3 * width, name="qkv")(norm(name="norm1")(x))
        query, key, value = jnp.split(qkv.reshape(batch, tokens, 3 * self.heads, -1), 3, 2)
        attended = jax.nn.dot_product_attention(query, key, value)
        x = x + dense(width, name="proj")(attended.reshape(x.shape))
        hidden = dense(self.expansion * width, name="fc1")(norm(name="norm2")(x))
        x = x + dense(width, name="fc2")(nn.gelu(hidden))
        return x.reshape(batch, tokens, width)


def positions(tokens: int, width: int) -> Float[np.ndarray, "token channel"]:
    """Sinusoidal position encodings, which suit any length: the sines, and then the cosines."""
    half = -(-width // 2)
    angles = np.arange(tokens)[:, None] / 1e4 ** (np.arange(half) / half)
    return np.hstack([np.sin(angles), np.cos(angles)], dtype=np.float32)[:, :width]

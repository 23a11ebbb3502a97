"""Dense layers of several branches, as one batched product."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

branch_kernel = nn.initializers.lecun_normal(batch_axis=0)


class BranchDense(nn.Module):
    """Each branch has its own weights."""

    features: int

    @nn.compact
    def __call__(
        self, x: Float[Array, "*rows branch channel"]
    ) -> Float[Array, "*rows branch feature"]:
        branches, channels = x.shape[-2:]
        kernel = self.param("kernel", branch_kernel, (branches, channels, self.features))
        # Flat, because weight decay takes whatever has two axes for a kernel.
        bias = self.param("bias", nn.initializers.zeros, (branches * self.features,))
        y = jnp.einsum("...gc,gcf->...gf", x, kernel)
        return y + jnp.broadcast_to(bias.reshape(branches, -1), y.shape)

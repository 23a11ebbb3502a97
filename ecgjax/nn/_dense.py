"""Dense layers of several branches, as one batched matmul."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

branch_kernel = nn.initializers.lecun_normal(batch_axis=0)


class BranchDense(nn.Module):
    """A dense layer with separate weights for each branch."""

    features: int

    @nn.compact
    def __call__(
        self, x: Float[Array, "*rows branch channel"]
    ) -> Float[Array, "*rows branch feature"]:
        branches, channels = x.shape[-2:]
        kernel = self.param("kernel", branch_kernel, (branches, channels, self.features))
        # Flat, because weight decay applies to every array with two or more axes.
        bias = self.param("bias", nn.initializers.zeros, (branches * self.features,))
        y = jnp.einsum("...gc,gcf->...gf", x, kernel)
        return y + jnp.broadcast_to(bias.reshape(branches, -1), y.shape)

import jax
import jax.numpy as jnp

import minimaxix as mx

jax.config.update("jax_enable_x64", True)


def cb2(x):
    return x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * jnp.exp(x[1] - x[0])


print(mx.solve(cb2, [2.0, 2.0]).value)

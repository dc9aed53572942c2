import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

jax.config.update("jax_enable_x64", True)
gain = lambda c, f: jnp.cos(2 * np.pi * f * np.arange(26)) @ c
bands = [mx.over(lambda c, f: gain(c, f) - 1, 0, 0.2), mx.over(gain, 0.25, 0.5)]
print(mx.solve(bands, np.zeros(26), absolute=True).value)

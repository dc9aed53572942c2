import jax
import jax.numpy as jnp
import numpy as np

import minimaxix as mx

jax.config.update("jax_enable_x64", True)


def dynamics(z, h=0.02):
    q, v, u = z
    ends = q[0], v[0], q[-1] - 1, v[-1]
    return q[1:] - q[:-1] - h * v[:-1], v[1:] - v[:-1] - h * (u - jnp.sin(q[:-1])), ends


x0 = np.linspace(0, 1, 101), np.zeros(101), np.zeros(100)
print(mx.solve(lambda z: z[2], x0, eq=dynamics, absolute=True).value)

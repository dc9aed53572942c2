"""Choose between two pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on every leaf. A leaf that both share is passed on untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)

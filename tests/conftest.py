"""Tests run in 64-bit mode, and fail on any silent change of precision or rank."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

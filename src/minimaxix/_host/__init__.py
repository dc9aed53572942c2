"""Ordinary Python that takes part in a solve."""

from .callbacks import Floats, call_host, compute_on_host, tell_host

__all__ = ["Floats", "call_host", "compute_on_host", "tell_host"]

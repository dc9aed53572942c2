"""Solve from many starts, on every core or device."""

from .entry import multistart

__all__ = ["multistart"]

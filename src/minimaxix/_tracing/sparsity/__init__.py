"""Which entries of its input each output of a linear program can depend on.

The program is a derivative that JAX has written. So the user's operations and custom rules have
become a few linear ones, and the pattern is that of the very products which a solve computes.
"""

from .analysis import pattern_of, remembered
from .info import Readings, digest_of
from .sets import Sets, TooDenseError

__all__ = ["Readings", "Sets", "TooDenseError", "digest_of", "pattern_of", "remembered"]

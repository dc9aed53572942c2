"""The kinks of a program: where they are, and whether its outputs can only rise with them."""

from .denominators import denominators_of
from .sites import Kind, Site
from .survey import Kinks, findings_of, kinks_of

__all__ = ["Kind", "Kinks", "Site", "denominators_of", "findings_of", "kinks_of"]

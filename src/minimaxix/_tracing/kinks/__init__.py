"""The kinks of a program: where they are, and whether its outputs can only rise with them."""

from .sites import Kind, Site
from .survey import Kinks, findings_of, kinks_of

__all__ = ["Kind", "Kinks", "Site", "findings_of", "kinks_of"]

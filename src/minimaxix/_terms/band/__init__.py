"""A function all of whose values over an interval or a box count: a *band*, as `mx.over` makes it.

It is solved by an exchange method. The problem on a few samples is a relaxation, so its optimum is
a lower bound. A search for the peaks gives the true value at its solution, an upper bound, and the
next samples. Success is when the two bounds meet.
"""

from .chart import Chart, Charted
from .columns import columns_of
from .grid import Outline
from .term import Band
from .worst import BandRecord, Worst

__all__ = ["Band", "BandRecord", "Chart", "Charted", "Outline", "Worst", "columns_of"]

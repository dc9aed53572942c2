"""The 32 classic problems: their starts, optima and sources."""

import math

import numpy as np

from . import _chained as chained
from . import _sampled as sampled
from . import _small as small
from ._reference import Family

_LUKSAN = "Luksan and Vlcek (2000), report V-798"
_POLAK = "Polak, Mayne and Higgins (1991)"
_POLAK_1992 = "Polak, Higgins and Mayne (1992)"
_MAKELA = "Makela (1990)"
_HALD = "Hald and Madsen (1981)"
_TANAKA = "Tanaka, Fukushima and Ibaraki (1988)"

_WONG3_START = 2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3

CLASSIC = {
    # Without constraints.
    "cb2": Family(_LUKSAN, small.cb2, (2, 2), 1.952224493871),
    "wf": Family("Womersley and Fletcher (1986)", small.wf, (3, 1), 0.0),
    "spiral": Family(_POLAK_1992, small.spiral, (1.41831, -4.79462), 0.0),
    "evd52": Family(_LUKSAN, small.evd52, 1, 3.599719299826, n=3),
    "rosen_suzuki": Family(_LUKSAN, small.rosen_suzuki, 0, -44.0, n=4),
    "polak6": Family(_POLAK, small.polak6, 0, -44.0, n=4),
    "pbc3": Family(_LUKSAN, sampled.pbc3, 1, 0.00420214267215, n=3, absolute=True),
    "bard": Family(_LUKSAN, sampled.bard, 1, 0.0508163265306, n=3, absolute=True),
    "davidon2": Family(_LUKSAN, sampled.davidon2, (25, 5, -5, -1), 115.706439521),
    "oet5": Family(_LUKSAN, sampled.oet5, 1, 0.00263597349737, n=4, absolute=True),
    # The optima of gamma and watson are below the published ones, and good to about 1e-9.
    "gamma": Family(_LUKSAN, sampled.gamma, (1, 1, 10, 1), 1.199e-7, absolute=True),
    "exp": Family(_HALD, sampled.exp, (0.5, 0, 0, 0, 0), 0.000122371251148, absolute=True),
    # A local minimum: lower values exist, but need a line of negative length.
    "transformer": Family(_LUKSAN, sampled.transformer, (0.8, 1.5, 1.2, 3, 0.8, 6), 0.197290626923),
    "wong1": Family(_LUKSAN, small.wong1, (1, 2, 0, 4, 0, 1, 1), 680.630057374),
    "wong2": Family(_LUKSAN, small.wong2, _WONG3_START[:10], 24.3062090682),
    "wong3": Family(_LUKSAN, small.wong3, _WONG3_START, 133.728276168),
    "polak2": Family(_POLAK, small.polak2, (100, *[0.1] * 9), math.exp(4)),
    "watson": Family(_LUKSAN, sampled.watson, 0, 1e-10, n=20, absolute=True),
    # With constraints.
    "mad1": Family(_LUKSAN, small.mad, (1, 2), -0.389659516097, small.mad1_ineq),
    "mad2": Family(_LUKSAN, small.mad, (-2, -1), -0.330357142857, small.mad2_ineq),
    "pentagon": Family(
        _LUKSAN, small.pentagon, (-1, 0, 0, -1, 1, 1), -1.85961869594, small.pentagon_ineq
    ),
    "mad6": Family(
        _LUKSAN,
        sampled.mad6,
        np.arange(1, 8) / 2,
        0.101830888759,
        ineq=sampled.mad6_ineq,
        eq=sampled.mad6_eq,
        bounds=((0.4, *[-np.inf] * 6), np.inf),
        absolute=True,
    ),
    "wong3_linear": Family(
        _LUKSAN, small.wong3_linear, _WONG3_START, 133.728276168, small.wong3_linear_ineq
    ),
    "hs114": Family(
        _LUKSAN,
        small.hs114,
        (1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145),
        -1768.80696372,
        ineq=small.hs114_ineq,
        eq=small.hs114_eq,
        bounds=(
            (1e-5, 1e-5, 1e-5, 1e-5, 1e-5, 85, 90, 3, 1.2, 145),
            (2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162),
        ),
    ),
    "dembo3": Family(
        _LUKSAN,
        small.dembo3,
        (1745, 110, 3048, 89, 92, 8, 145),
        1227.22607572,
        ineq=small.dembo3_ineq,
        bounds=((1, 1, 1, 85, 90, 3, 145), (2000, 120, 5000, 93, 95, 12, 162)),
    ),
    # From the literature on nonsmooth and on semi-infinite problems.
    "kiwcresc": Family("Kiwiel (1985)", small.kiwcresc, (-1.5, 2), 0.0),
    "polak1": Family(_POLAK, small.polak1, (50, 0.05), math.e),
    "makela3": Family(_MAKELA, chained.maxq, (*range(1, 11), *range(-11, -21, -1)), 0.0),
    "goffin": Family(_MAKELA, small.goffin, np.linspace(-24.5, 24.5, 50), 0.0),
    "maxquad": Family(_LUKSAN, small.maxquad, 1, -0.841408334596, n=10),
    "oet1": Family("Oettershagen (1982)", sampled.oet1, (0, 0), 0.5382431192, absolute=True),
    "tfi1": Family(_TANAKA, sampled.tfi1, (1, 1, 1), 5.33468728005, sampled.tfi1_ineq),
}

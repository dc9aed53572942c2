"""The problems of Han (2014), Jian (2023), Ma (2017) and Su (2023), and the rows they run."""

import math

import numpy as np

from . import _chained as chained
from . import _small as small
from ._reference import Family, Start

_HAN = "Han (2014), after Vardi (1992)"
_JIAN_SMALL = "Jian (2023), after Rustem and Nguyen (1998)"
_JIAN = "Jian (2023), after Karmitsa (2007)"
_MA = "Ma (2017), after Karmitsa (2007)"
_SU = "Su (2023), after Karmitsa (2007)"

_ramp = lambda n: np.arange(1, n + 1)  # a start

# The optima for n variables, named after the objective and the constraint.
_cb3_shifted = lambda n: 2.0 * (n - 1)
_cb3_centred = lambda n: 2 * (n - 1) * (2 - 1 / math.sqrt(3)) ** 2
_lq_centred = lambda n: -2 * (n - 1) / math.sqrt(3)
_lq_broyden1 = lambda n: -(n - 1) * math.sqrt(2)
# These have no closed form, so only the sizes that the papers run have a verified optimum.
_JIAN_P6 = {
    50: -36.4363164332,
    100: -73.2397152964,
    150: -110.043114171,
    200: -146.846513046,
    300: -220.453310796,
}
_JIAN_P9 = {
    50: 119.114298686,
    100: 248.403620745,
    150: 377.692942626,
    200: 506.982264508,
    300: 765.56090827,
}
_MA_P8 = {50: 0.5}
_MA_P10 = {50: 23.2835790812}  # the best of many local minima, from 150 random starts
_SU_P2 = {3: 0.0270319643723, 4: 0.11658184552, 5: 0.294114973898}

FAMILIES = {
    "han_p1": Family(_HAN, small.cb2, (1, -0.01), 1.952224493871),
    "han_p2": Family(_HAN, small.cb3, 0.01, 2.0, n=2),
    "han_p3": Family(_HAN, small.rosen_suzuki, (0.2, -1, 2.3, -0.01), -44.0),
    "han_p4": Family(_HAN, small.madsen, (3, 1), 0.616432435561),
    "han_p5": Family(_HAN, small.evd52, 1, 3.599719299826, n=3),
    # Jian's P1 and P2 each have two constraints that the paper does not state. They are left
    # out: the values it reports are the unconstrained optima.
    "jian_p1": Family(_JIAN_SMALL, small.cb2, 3, 1.952224493871, n=2),
    "jian_p2": Family(_JIAN_SMALL, small.madsen_both_signs, (1, 3), 0.616432435561),
    "jian_p3": Family(_JIAN_SMALL, small.rosen_suzuki, 2, -44.0, small.rosen_suzuki_ineq, n=4),
    "jian_p4": Family(_JIAN_SMALL, small.wong1, 3, 680.630057374, small.wong1_ineq, n=7),
    "jian_p5": Family(_JIAN, chained.cb3, 3.5, _cb3_shifted, chained.shifted, n=50, min_n=2),
    "jian_p6": Family(_JIAN, chained.lq, 1, _JIAN_P6.get, chained.broyden2, n=50, min_n=3),
    "jian_p7": Family(_JIAN, chained.lq, 6, _lq_centred, chained.centred, n=50, min_n=2),
    "jian_p8": Family(_JIAN, chained.cb3, 0.5, _cb3_centred, chained.centred, n=50, min_n=2),
    "jian_p9": Family(_JIAN, chained.crescent, 0.5, _JIAN_P9.get, chained.ufo20, n=50, min_n=3),
    "jian_p10": Family(_JIAN, chained.crescent, 5, 0.0, chained.centred, n=50, min_n=2),
    "jian_p11": Family(_JIAN, chained.maxq, 0.8, 1 / 9, chained.shifted, n=100, min_n=2),
    # Ma's and Su's starts are our choice, as are Ma's sizes other than those of P9 and P12.
    "ma_p5": Family(_MA, chained.lq, 2, _lq_broyden1, chained.broyden1, n=50, min_n=3),
    "ma_p6": Family(_MA, chained.lq, -0.5, _lq_centred, chained.centred, n=50, min_n=2),
    "ma_p7": Family(_MA, chained.maxq, 0.5, 0.0, chained.centred, n=50, min_n=2),
    "ma_p8": Family(_MA, chained.maxq, _ramp, _MA_P8.get, chained.broyden1, n=50, min_n=3),
    "ma_p9": Family(_MA, chained.cb3, 0, _cb3_centred, chained.centred, n=200, min_n=2),
    "ma_p10": Family(_MA, chained.crescent, -1, _MA_P10.get, chained.broyden1, n=50, min_n=3),
    "ma_p11": Family(_MA, chained.maxq, 0.5, 1 / 9, chained.shifted, n=50, min_n=2),
    "ma_p12": Family(_MA, chained.cb3, 0, _cb3_centred, chained.centred, n=50, min_n=2),
    "ma_p13": Family(_MA, chained.crescent, 0.5, 0.0, chained.centred, n=50, min_n=2),
    "su_p1": Family(_SU, chained.maxq, 0.5, 0.0, chained.centred_sum, n=2, min_n=2),
    "su_p2": Family(_SU, chained.maxq, _ramp, _SU_P2.get, chained.ufo20, n=3, min_n=3),
}

_JIAN_TABLE_4_1_STARTS: dict[int, tuple[Start, Start]] = {
    5: (0.5, 0),
    6: ((2, 1), 1),
    7: (0, 1),
    8: (0.5, -1),
    9: (1.5, 0.5),
    10: (0.5, 2),
}

# Each row is a name, a size and a start; None takes the family's default.
ROWS: dict[str, list[tuple[str, int | None, Start]]] = {
    "han": [*((f"han_p{p}", None, None) for p in range(1, 6)), ("han_p5", None, (1.01, 0.9, 1))],
    "jian": [
        *((f"jian_p{p}", None, None) for p in range(1, 5)),
        *((f"jian_p{p}", 50, x0) for p, pair in _JIAN_TABLE_4_1_STARTS.items() for x0 in pair),
        *((f"jian_p{p}", n, None) for p in (5, 6, 7, 9, 10) for n in (100, 150, 200, 300)),
        *(("jian_p11", n, None) for n in (100, 150, 200)),
    ],
    "ma": [(f"ma_p{p}", None, None) for p in range(5, 14)],
    "su": [*(("su_p1", n, None) for n in range(2, 9)), *(("su_p2", n, None) for n in (3, 4, 5))],
}

"""For each rule of the interpreter, generated calls that use it: pairs of a function and inputs."""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback

from minimaxix._host import compute_on_host

FLOATS, COMPLEX = (np.float32, np.float64), (np.complex64, np.complex128)
INTEGERS = (np.int8, np.int32, np.int64, np.uint8, np.uint32, np.uint64)
REALS, BITS = (*FLOATS, *INTEGERS), (*INTEGERS, bool)
NUMBERS = (*REALS, *COMPLEX)
ANY = (*NUMBERS, bool)
MODES = "clip", "fill", "promise_in_bounds"


def edge_values(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        least, most, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, 8 * dtype.itemsize
        small = [v for v in (-7, -2, -1, 0, 1, 2, 3, 7, bits - 1, bits) if v >= least]
        return np.array([least, least + 1, *small, most - 1, most], dtype)
    if dtype.kind == "c":
        return np.array([0, 1, -2, 1j, 0.3 - 0.7j, -1.5 + 2j, np.nan, complex(1, np.nan)], dtype)
    sizes = [0, 1e-10, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 40.7, 300, 2.0**31, 2.0**63, 1e30, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def ordinary(rng, shape, dtype):
    real, imag = rng.integers(-40, 40, (2, *shape)) / 8  # their sums and products are exact
    kind = np.dtype(dtype).kind
    values = {"c": real + 1j * imag, "b": real > 0, "f": real}.get(kind, (8 * real).astype(int))
    return np.asarray(values).astype(dtype)


def array(rng, shape, dtype, edges=0.3):
    """Ordinary values, with this share of edge values among them."""
    special = rng.choice(edge_values(dtype), shape)
    return np.where(rng.random(shape) < edges, special, ordinary(rng, shape, dtype))


def shape_for(rng, rank, least=0):
    return tuple(rng.choice([0, 1, 2, 3, 3, 4, 4, 5][least:], rank).tolist())


def elementwise(function, dtypes, arity=1):
    def cases(rng):
        for dtype in dtypes:  # every combination of the edge values
            grids = np.meshgrid(*[edge_values(dtype)] * arity)
            yield function, [grid.ravel() for grid in grids]
        shape, dtype = shape_for(rng, 2, least=1), dtypes[rng.integers(len(dtypes))]
        yield function, [array(rng, shape if k == 0 else (), dtype) for k in range(arity)]
        yield function, [array(rng, (2, 0), dtype)] * arity

    return cases


def generated(make, dtypes=ANY, least=0, ranks=(1, 2, 3), edges=0.3):
    """`make(rng, x)` gives a function, and the inputs that it takes after x."""

    def cases(rng):
        for index, dtype in enumerate([*dtypes, *dtypes[:2]]):
            shape = shape_for(rng, ranks[index % len(ranks)], max(least, index < len(dtypes)))
            if index == len(dtypes) and shape and not least:
                shape = (*shape[:-1], 0)
            function, *others = make(rng, x := array(rng, shape, dtype, edges))
            yield function, [x, *others]

    return cases


def joined(*each):
    return lambda rng: (case for cases in each for case in cases(rng))


def axis_of(rng, x):
    return int(rng.integers(x.ndim))


def axes_of(rng, x):
    return tuple(sorted({axis_of(rng, x), axis_of(rng, x)}))


def on_axis(function):
    return lambda rng, x: [partial(function, axis=axis_of(rng, x))]


def on_axes(function):
    return lambda rng, x: [partial(function, axes=axes_of(rng, x))]


def cumulative(function):
    return lambda rng, x: [partial(function, axis=axis_of(rng, x), reverse=bool(rng.integers(2)))]


def with_signed_zeros(make):
    def cases(rng):
        for others in ([], [-1.0], [1.0]):
            x = rng.choice([0.0, -0.0, *others], (9, 3))
            yield make(rng, x)[0], [x]

    return cases


def broadcast(rng, x):
    shape = [3 if size == 1 else size for size in x.shape]
    shape.insert(new := int(rng.integers(x.ndim + 1)), int(rng.integers(1, 3)))
    return [
        lambda x: lax.broadcast_in_dim(x, shape, np.delete(np.arange(len(shape)), new).tolist())
    ]


def sliced(rng, x):
    first, last = np.sort(rng.integers(0, np.add(x.shape, 1), (2, x.ndim)), axis=0).tolist()
    strides = rng.integers(1, 3, x.ndim).tolist()
    return [lambda x: (lax.slice(x, first, last), lax.slice(x, [0] * x.ndim, x.shape, strides))]


def split(rng, x):
    axis = axis_of(rng, x)
    first = int(rng.integers(x.shape[axis] + 1))
    return [lambda x: lax.split(x, [first, 0, x.shape[axis] - first], axis)]


def pad(rng, x):
    low = [int(rng.integers(-min(size, 2), 3)) for size in x.shape]
    config = [(a, int(rng.integers(-(a > 0), 3)), int(rng.integers(3))) for a in low]
    return [lambda x, value: lax.pad(x, value, config), array(rng, (), x.dtype)]


def joining(function):
    def make(rng, x):
        axis = axis_of(rng, x)
        return [lambda x, y: function([x, y, x], axis), array(rng, x.shape, x.dtype)]

    return make


def sort(rng, x):
    axis, keys = axis_of(rng, x), int(rng.integers(1, 3))
    others = array(rng, x.shape, np.float64), np.arange(x.size).reshape(x.shape)
    return [lambda *operands: lax.sort(operands, axis, num_keys=keys), *others]


def top_k(rng, x):
    axis = axis_of(rng, x)
    return [partial(lax.top_k, k=int(rng.integers(1, x.shape[axis] + 1)), axis=axis)]


def wild_indices(rng, shape):
    """Most are in range, and some are as far outside as their type allows."""
    dtype = rng.choice([np.int8, np.int32, np.int64, np.uint32])
    near = rng.integers(-1, 5, shape).astype(dtype)
    return np.where(rng.random(shape) < 0.1, rng.choice(edge_values(dtype), shape), near)


def window(rng, x):
    sizes = rng.integers(0, np.add(x.shape, 1)).tolist()
    return array(rng, sizes, x.dtype), wild_indices(rng, (x.ndim,))


def dynamic_slice(rng, x):
    update, starts = window(rng, x)
    options = {"slice_sizes": update.shape, "allow_negative_indices": False}
    return [lambda x, starts: lax.dynamic_slice(x, list(starts), **options), starts]


def dynamic_update_slice(rng, x):
    options = {"allow_negative_indices": False}
    return [lambda x, u, i: lax.dynamic_update_slice(x, u, list(i), **options), *window(rng, x)]


def windows(rng, x):
    """Any axes of a gather: its dimension numbers, sizes, indices, and the shape that it takes."""
    roles = rng.choice(["batch", "collapsed", "window"], x.ndim, p=[0.2, 0.4, 0.4])
    roles[sure := rng.integers(x.ndim)] = rng.choice(["collapsed", "window"])  # one is indexed
    having = lambda role: tuple(np.flatnonzero(roles == role).tolist())
    sizes = [
        1 if r != "window" else int(rng.integers(1, n + 1))
        for r, n in zip(roles, x.shape, strict=True)
    ]
    indexed = [axis for axis in having("window") if rng.integers(2) or axis == sure] + list(
        having("collapsed")
    )
    free = shape_for(rng, rng.integers(3))
    batches = (*free, *(x.shape[axis] for axis in having("batch")))
    rank = len(batches) + len(having("window"))
    offsets = sorted(rng.permutation(rank)[: len(having("window"))].tolist())
    taken = list(batches)
    for place, axis in zip(offsets, having("window"), strict=True):
        taken.insert(place, sizes[axis])
    order = tuple(rng.permutation(indexed).astype(int).tolist())
    numbers = tuple(offsets), having("collapsed"), order, having("batch")
    numbers += (tuple(range(len(free), len(batches))),)
    return numbers, sizes, wild_indices(rng, (*batches, len(order))), taken


def gather(mode):
    def make(rng, x):
        numbers, sizes, indices, _ = windows(rng, x)
        axes = lax.GatherDimensionNumbers(*numbers)
        return [lambda x, i: lax.gather(x, i, axes, sizes, mode=mode), indices]

    return make


def scatter(function, mode):
    def make(rng, x):
        numbers, _, indices, taken = windows(rng, x)
        updates, axes = array(rng, taken, x.dtype, edges=0), lax.ScatterDimensionNumbers(*numbers)
        if function is lax.scatter:  # which of several updates to one place wins is not defined
            updates = np.full_like(updates, 9)
        return [lambda x, i, u: function(x, i, u, axes, mode=mode), indices, updates]

    return make


def scatters(function):
    dtypes = (np.float64, np.float32, np.int8, np.complex128)
    return joined(*(generated(scatter(function, mode), dtypes, least=1) for mode in MODES))


def scatter_to_distinct_places(rng, x):
    indices = rng.permutation(len(x) + 2)[:3]
    updates = array(rng, (3, *x.shape[1:]), x.dtype)
    return [lambda x, i, u: jnp.asarray(x).at[i].set(u), indices, updates]


def dot(rng, x):
    roles = rng.choice(["summed", "batched", "free"], x.ndim)
    shared = [axis for axis in rng.permutation(x.ndim).tolist() if roles[axis] != "free"]
    y = array(rng, (*(x.shape[axis] for axis in shared), *shape_for(rng, 1, 1)), x.dtype, 0)
    pairs = lambda role: [(a, k) for k, a in enumerate(shared) if roles[a] == role]
    numbers = [tuple(zip(*pairs(role), strict=True)) or ((), ()) for role in ("summed", "batched")]
    return [partial(lax.dot_general, dimension_numbers=numbers), y]


def products(rng):
    for shapes in ([(3000, 12), (12, 12)], [(12, 3001), (3001, 12)], [(12, 12), (12, 3000)]):
        yield jnp.dot, [ordinary(rng, shape, np.float64) for shape in shapes]
    for dtype in FLOATS:
        matrix = np.array([[np.inf, 1], [np.nan, 0], [-np.inf, np.inf], [0, 1]], dtype)
        yield jnp.dot, [matrix, np.array([0, 1], dtype)]
        yield jnp.dot, [matrix, np.array([[0, 1], [1, 1]], dtype)]


def factorisations(rng):
    for dtype, size in product((*FLOATS, np.complex128), (1, 5)):
        root = ordinary(rng, (size, size), dtype)
        definite = root @ root.conj().T + 4 * np.eye(size, dtype=dtype)
        for matrix in (definite, -definite, 0 * definite):
            yield partial(lax.linalg.cholesky, symmetrize_input=False), [matrix]


def triangular_systems(rng):
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    for dtype in (*FLOATS, *COMPLEX) * 3:
        flags = dict(zip(names, rng.integers(2, size=5).astype(bool).tolist(), strict=True))
        matrix = ordinary(rng, (3, 3), dtype) + 20 * np.eye(3, dtype=dtype)
        right = ordinary(rng, (3, 2) if flags["left_side"] else (2, 3), dtype)
        yield partial(lax.linalg.triangular_solve, **flags), [matrix, right]
    for pivot in (0, np.nan, np.inf):
        yield lax.linalg.triangular_solve, [np.diag([1.0, pivot]), np.ones((1, 2))]


def conversions(rng):
    for old in ANY:
        targets = (*FLOATS, *COMPLEX) if old in COMPLEX else ANY
        real = lambda x, new: x if new in COMPLEX else jnp.real(x)
        convert = lambda x, to=targets, real=real: [real(x, t).astype(t) for t in to]
        yield convert, [edge_values(old)]


def bitcasts(rng):
    for old, new, shape in [
        (np.float64, np.int64, (5,)),
        (np.float64, np.uint32, ()),
        (np.float64, np.uint32, (0, 2)),
        (np.uint32, np.float32, (3,)),
        (np.uint8, np.int32, (3, 4)),
    ]:
        yield partial(lax.bitcast_convert_type, new_dtype=new), [array(rng, shape, old, 0)]


def select(rng, x):
    others = [array(rng, x.shape, x.dtype) for _ in range(2)]
    flags = [array(rng, shape, bool) for shape in (x.shape, ())]
    choose = lambda x, y, z, a, b, i: [
        lax.select_n(a, x, y),
        lax.select_n(b, x, y),
        lax.select_n(i, x, y, z),
    ]
    return [choose, *others, *flags, rng.integers(3, size=x.shape, dtype=np.int32)]


def in_place(x):
    return compute_on_host(np.flip, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def callback(call):
    def make(rng, x):
        return [lambda x: call(lambda x: np.flip(x), jax.ShapeDtypeStruct(x.shape, x.dtype), x)]

    return generated(make, (np.float32, np.int32, bool))


def debug_callback(rng, x):
    def check(found):
        assert isinstance(found, jax.Array)
        np.testing.assert_array_equal(found, x)

    return [lambda x: jax.debug.callback(check, x)]


def total_orders(rng):
    """Only `searchsorted` makes these comparisons."""
    both = lambda a, b: [jnp.searchsorted(a, b, s, method="compare_all") for s in ("left", "right")]
    for dtype in FLOATS:
        yield both, [np.sort(edge_values(dtype)), edge_values(dtype)]


def cotangents(x):
    return jax.vjp(lambda x: (x, x), x)[1]((x, x))


of_floats = "exp2 expm1 log2 log1p cbrt tan sinh cosh tanh floor ceil asin acos atan asinh acosh"
of_floats += " atanh rsqrt logistic is_finite erf erfc"
of_inexact = ("exp", "log", "sqrt", "sin", "cos")
ROUNDINGS = [partial(lax.round, rounding_method=method) for method in lax.RoundingMethod]
SHIFTS = "shift_left", "shift_right_arithmetic", "shift_right_logical"
named = lambda name: getattr(lax, name, None)  # `None` where this JAX lacks it
CASES = {
    **{name: elementwise(named(name), FLOATS) for name in of_floats.split()},
    **{name: elementwise(named(name), FLOATS + COMPLEX) for name in of_inexact},
    **{name: elementwise(named(name), NUMBERS, 2) for name in ("add", "sub", "mul", "div")},
    **{name: elementwise(named(name), NUMBERS) for name in ("neg", "square")},
    **{name: elementwise(named(name), ANY, 2) for name in ("eq", "ne")},
    **{name: elementwise(named(name), (*REALS, bool), 2) for name in ("lt", "le", "gt", "ge")},
    **{name: elementwise(named(name), (*REALS, bool), 2) for name in ("max", "min")},
    **{name: elementwise(named(name), FLOATS, 2) for name in ("atan2", "nextafter", "complex")},
    **{name: elementwise(named(name), COMPLEX) for name in ("real", "imag", "conj")},
    **{name: elementwise(named(f"bitwise_{name}"), BITS, 2) for name in ("and", "or", "xor")},
    **{name: elementwise(named(name), INTEGERS, 2) for name in SHIFTS},
    **dict.fromkeys(("lt_to", "le_to"), total_orders),
    "not": elementwise(lax.bitwise_not, BITS),
    "abs": elementwise(lax.abs, (*FLOATS, *COMPLEX, np.int8, np.int64)),
    "sign": elementwise(lax.sign, REALS),
    "rem": elementwise(lax.rem, REALS, 2),
    "pow": joined(
        elementwise(lax.pow, FLOATS, 2),
        generated(lambda rng, x: [lax.pow, ordinary(rng, x.shape, np.int32)], FLOATS),
    ),
    "integer_pow": joined(
        elementwise(lambda x: [lax.integer_pow(x, y) for y in (0, 1, 2, 3, 6)], REALS),
        elementwise(lambda x: [lax.integer_pow(x, y) for y in (-3, -1, 5)], FLOATS),
        generated(lambda rng, x: [lambda x: (x + 9) ** -2], COMPLEX, edges=0),
    ),
    "round": elementwise(lambda x: [rounded(x) for rounded in ROUNDINGS], FLOATS),
    "clamp": elementwise(lambda x, lower, upper: lax.clamp(lower, x, upper), (*FLOATS, np.int8), 3),
    "add_any": elementwise(cotangents, FLOATS),
    "one_minus_square": elementwise(named("one_minus_square"), FLOATS),
    "polynomial": generated(
        lambda rng, x: [lambda x, a: lax.polynomial(x, [a, 2.0, x]), array(rng, x.shape, x.dtype)],
        FLOATS,
    ),
    "copy": elementwise(jnp.copy, (np.float32, bool)),
    "stop_gradient": elementwise(lax.stop_gradient, FLOATS),
    "optimization_barrier": elementwise(lambda *a: lax.optimization_barrier(a), FLOATS, 2),
    "convert_element_type": conversions,
    "bitcast_convert_type": bitcasts,
    "select_n": generated(select),
    "broadcast_in_dim": generated(broadcast, ranks=(0, 1, 2)),
    "iota": generated(
        lambda rng, x: [lambda x: lax.broadcasted_iota(x.dtype, x.shape, x.ndim // 2)], NUMBERS
    ),
    "empty": generated(
        lambda rng, x: [lambda x: lax.empty(x.shape, x.dtype).at[...].set(x)], FLOATS
    ),
    "reshape": generated(
        lambda rng, x: [lambda x: lax.reshape(x, (1, x.size), range(x.ndim)[::-1])]
    ),
    "squeeze": generated(lambda rng, x: [lambda x: lax.squeeze(x[None, ..., None], (0, -1))]),
    "transpose": generated(
        lambda rng, x: [partial(lax.transpose, permutation=np.roll(range(x.ndim), 1))], ranks=(2, 3)
    ),
    "rev": generated(lambda rng, x: [partial(lax.rev, dimensions=axes_of(rng, x))]),
    "tile": generated(lambda rng, x: [partial(lax.tile, reps=shape_for(rng, x.ndim))]),
    "slice": generated(sliced),
    "split": generated(split),
    "unstack": generated(on_axis(jnp.unstack), least=1),
    "concatenate": generated(joining(lax.concatenate)),
    "stack": generated(joining(jnp.stack)),
    "pad": generated(pad),
    **{
        f"reduce_{name}": generated(on_axes(named(f"reduce_{name}")), BITS)
        for name in ("and", "or")
    },
    "reduce_sum": joined(
        *(
            generated(on_axes(lax.reduce_sum), t, edges=e)
            for t, e in [(INTEGERS, 0.3), (FLOATS + COMPLEX, 0.05)]
        )
    ),
    "reduce_prod": joined(
        *(
            generated(on_axes(lax.reduce_prod), t, edges=e)
            for t, e in [(INTEGERS, 0.3), (FLOATS + COMPLEX, 0)]
        )
    ),
    **{
        name: joined(
            generated(make, (*FLOATS, *REALS), least=1),
            generated(make, FLOATS),
            with_signed_zeros(make),
        )
        for name, make in {
            "reduce_max": on_axes(lax.reduce_max),
            "reduce_min": on_axes(lax.reduce_min),
            "cummax": cumulative(lax.cummax),
            "cummin": cumulative(lax.cummin),
        }.items()
    },
    **{
        name: joined(generated(make, INTEGERS), generated(make, FLOATS + COMPLEX, edges=0))
        for name, make in {
            "cumsum": cumulative(lax.cumsum),
            "cumprod": cumulative(lax.cumprod),
        }.items()
    },
    **{
        name: generated(
            on_axis(partial(named(name), index_dtype=np.int32)), (*REALS, bool), least=1
        )
        for name in ("argmax", "argmin")
    },
    "sort": generated(sort, (*FLOATS, *REALS, bool), edges=0.6),
    "top_k": generated(top_k, (*FLOATS, *REALS), least=1, edges=0.6),
    "dynamic_slice": generated(dynamic_slice),
    "dynamic_update_slice": generated(dynamic_update_slice),
    "gather": joined(*(generated(gather(mode), least=1) for mode in MODES)),
    "scatter": joined(
        scatters(lax.scatter), generated(scatter_to_distinct_places, FLOATS, least=1)
    ),
    "scatter-add": scatters(lax.scatter_add),
    "scatter-mul": scatters(lax.scatter_mul),
    "dot_general": joined(
        generated(dot, (*FLOATS, *COMPLEX), edges=0), generated(dot, INTEGERS), products
    ),
    "cholesky": factorisations,
    "triangular_solve": triangular_systems,
    "pure_callback": callback(jax.pure_callback),
    "buffer_callback": lambda rng: [(in_place, (rng.normal(size=3).astype(t),)) for t in FLOATS],
    "io_callback": callback(io_callback),
    "debug_callback": generated(debug_callback, (np.float32, np.int32)),
}

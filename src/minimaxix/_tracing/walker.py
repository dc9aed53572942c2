"""Read a jaxpr. Only this module knows how it holds its equations, constants and inner jaxprs.

These differ between releases of JAX. Whatever is not recognised here is reported as `None`, and
the caller then treats the equation as a whole.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from operator import is_
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

Body = Callable[[list[Any]], list[Any]]

# For each primitive that wraps a function, the parameter that holds it.
_BODIES = dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr") | dict.fromkeys(
    ("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
# The parameters of those and of the control flow, in every supported release.
_PARAMETERS = {
    "jit": "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs"
    " in_shardings out_shardings in_layouts out_layouts",
    **dict.fromkeys(("checkpoint", "remat2"), "jaxpr prevent_cse differentiated policy"),
    **dict.fromkeys(("closed_call", "eval_jaxpr"), "call_jaxpr name inline"),
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "custom_linear_solve": "jaxprs const_lengths",
    "custom_vmap_call": "call rule in_tree out_tree",
    "call_hi_primitive": "_prim",
    "cond": "branches branches_platforms",
    "platform_index": "platforms",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
}


class Closed(NamedTuple):
    """A jaxpr, and the values of its leading inputs."""

    jaxpr: Jaxpr
    constants: Sequence[Any]

    @property
    def arguments(self) -> list[Var]:
        """The other inputs."""
        return inputs_of(self.jaxpr)[len(self.constants) :]


class Scan(NamedTuple):
    """The inputs of a scan are constants, then the carry, then the arrays that it runs along."""

    body: Closed
    n_constants: int
    n_carried: int
    steps: range

    def split(self, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
        end = self.n_constants + self.n_carried
        return inputs[: self.n_constants], inputs[self.n_constants : end], inputs[end:]

    def staged(self, body: Body, inputs: list[Any]) -> list[Any]:
        """The outputs of `lax.scan` with another body, which may emit more."""
        constants, carry, arrays = self.split(inputs)

        def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = body([*constants, *carry, *items])
            return outputs[: self.n_carried], outputs[self.n_carried :]

        last, emitted = jax.lax.scan(step, carry, arrays, len(self.steps), self.steps.step < 0)
        return [*last, *emitted]

    def unrolled(self, body: Body, inputs: list[Any], item: Callable[..., Any]) -> tuple[Any, Any]:
        """The last carry, and what each step emits. `item(array, step)` indexes an input."""
        (constants, carry, arrays), emitted = self.split(inputs), [list[Any]()] * len(self.steps)
        for step in self.steps:
            outputs = body([*constants, *carry, *(item(array, step) for array in arrays)])
            carry, emitted[step] = outputs[: self.n_carried], outputs[self.n_carried :]
        return carry, emitted


def as_closed(value: Any) -> Closed | None:
    """`value`, if it is a jaxpr of either kind."""
    if isinstance(value, ClosedJaxpr):
        return Closed(value.jaxpr, value.consts)
    return Closed(value, ()) if isinstance(value, Jaxpr) else None


def inputs_of(jaxpr: Jaxpr) -> list[Var]:
    return [*jaxpr.constvars, *jaxpr.invars]


def without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """The same jaxpr with its constants as leading arguments, so that it holds no values."""
    return jaxpr.replace(constvars=[], invars=inputs_of(jaxpr))


def unwrapped(constant: Any) -> Any:
    """A constant of a jaxpr, without the wrapper that JAX puts around a NumPy array.

    While that wrapper lives, every later trace gets it again with its old 32-bit copy, even if
    the array has been refilled or the precision has changed.
    """
    return np.asarray(constant) if isinstance(constant, np.ndarray) else constant


def equations(jaxpr: Jaxpr, opaque: Collection[str] = ()) -> Iterator[JaxprEqn]:
    """Every equation at any depth, but none from within the primitives named in `opaque`."""
    for eqn in jaxpr.eqns:
        yield eqn
        if eqn.primitive.name not in opaque:
            for inner in jaxprs_in_params(eqn.params):
                yield from equations(inner, opaque)


def called_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation at any depth of plain calls; loops and branches stay whole."""
    for eqn in jaxpr.eqns:
        yield eqn
        if (call := as_call(eqn)) is not None:
            yield from called_equations(call.jaxpr)


def needed_equations(jaxpr: Jaxpr) -> list[tuple[JaxprEqn, list[Var]]]:
    """The equations that are no dead code, each with the variables that it is the last to read."""
    needed, found = set(variables_among(jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            last_read = [v for v in dict.fromkeys(variables_among(eqn.invars)) if v not in needed]
            needed.update(last_read)
            found.append((eqn, last_read))
    return found[::-1]


def literals(jaxpr: Jaxpr) -> list[np.ndarray]:
    """The numbers that are written into the equations, but for those within a `jit`."""
    atoms = (atom for eqn in equations(jaxpr, opaque=["jit"]) for atom in eqn.invars)
    return [np.asarray(a.val) for a in (*atoms, *jaxpr.outvars) if isinstance(a, Literal)]


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Any],
    apply: Callable[[JaxprEqn, list[Any]], Sequence[Any]],
    of_literal: Callable[[Literal], Any] = lambda literal: literal.val,
) -> list[Any]:
    """The outputs for `inputs`, which begin with the constants; `apply` does each equation."""
    values = dict(zip(inputs_of(jaxpr), inputs, strict=True))
    read = lambda atom: of_literal(atom) if isinstance(atom, Literal) else values[atom]
    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def bind(eqn: JaxprEqn, inputs: Sequence[Any], **changes: Any) -> Sequence[Array]:
    """The equation's own operation, on other inputs and with some parameters changed."""
    settings = eqn.primitive.get_bind_params({**eqn.params, **changes})
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **settings)
    return outputs if eqn.primitive.multiple_results else [outputs]


def has_known_parameters(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is a call or control flow, with no parameter that might change its meaning."""
    known = _PARAMETERS.get(eqn.primitive.name)
    return known is not None and set(known.split()).issuperset(eqn.params)


def expanded(eqn: JaxprEqn) -> Closed | None:
    """What a high-level primitive of JAX 0.12, such as `einsum`, stands for."""
    if eqn.primitive.name != "call_hi_primitive":
        return None
    traced = jax.jit(lambda *inputs: bind(eqn, inputs)).trace(*(atom.aval for atom in eqn.invars))
    return _as_body(traced.lojax.jaxpr, eqn) if hasattr(traced, "lojax") else None


def holds_functions(eqn: JaxprEqn) -> bool:
    """Whether a high-level primitive, such as `custom_root`, has Python functions in it."""
    return any(map(callable, getattr(eqn.params.get("_prim"), "params", {}).values()))


def as_call(eqn: JaxprEqn) -> Closed | None:
    """The function that `eqn` calls, if it does nothing else."""
    return as_evaluation(eqn) if eqn.primitive.name == "jit" else None


def as_evaluation(eqn: JaxprEqn) -> Closed | None:
    """Like `as_call`, but it also looks through custom derivative rules and `checkpoint`."""
    return _as_body(eqn.params.get(_BODIES.get(eqn.primitive.name, "")), eqn)


def as_single_case(eqn: JaxprEqn) -> Closed | None:
    """What a `custom_vmap` does where no `vmap` is to follow."""
    return _as_body(eqn.params["call"], eqn) if eqn.primitive.name == "custom_vmap_call" else None


def as_branches(eqn: JaxprEqn) -> list[Closed] | None:
    """The branches of a `cond`, which take all of its inputs but the first."""
    if eqn.primitive.name != "cond":
        return None
    return [closed for closed in map(as_closed, eqn.params.get("branches", ())) if closed] or None


def branch_for_cpu(eqn: JaxprEqn) -> int | None:
    """The branch that `lax.platform_dependent` takes on a CPU, if `eqn` is its choice."""
    platforms = eqn.params.get("platforms", ()) if eqn.primitive.name == "platform_index" else ()
    return next((k for k, names in enumerate(platforms) if names is None or "cpu" in names), None)


def as_while(eqn: JaxprEqn) -> tuple[Closed, Closed] | None:
    """The test and the body. The loop takes the constants of each in turn, and then the carry."""
    test, body = (as_closed(eqn.params.get(f"{part}_jaxpr")) for part in ("cond", "body"))
    return (test, body) if eqn.primitive.name == "while" and test and body else None


def as_linear_solve(eqn: JaxprEqn) -> tuple[Closed, list[int]] | None:
    """The function that solves a `custom_linear_solve`, and which of the inputs it takes."""
    counts, parts = eqn.params.get("const_lengths"), eqn.params.get("jaxprs")
    if counts is None or (body := as_closed(getattr(parts, "solve", None))) is None:
        return None
    first = counts.matvec + counts.vecmat
    return body, [*range(first, first + counts.solve), *range(sum(counts), len(eqn.invars))]


def as_scan(eqn: JaxprEqn) -> Scan | None:
    """The parts of a scan. Shapes tell them apart: what is scanned has one axis more outside."""
    if eqn.primitive.name != "scan":
        return None
    jaxpr, length, reverse = (eqn.params.get(name) for name in ("jaxpr", "length", "reverse"))
    if (body := _as_body(jaxpr, eqn)) is None or not isinstance(length, int) or reverse is None:
        return None

    def count_unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int | None:
        found, shapes = [shape_of(a) for a in outside], [shape_of(a) for a in inside]
        count = sum(a == b for a, b in zip(found, shapes, strict=True))
        stacked = [(length, *shape) for shape in shapes[count:]]
        return count if found == shapes[:count] + stacked else None

    n_unscanned = count_unscanned(eqn.invars, body.arguments)
    n_carried = count_unscanned(eqn.outvars, body.jaxpr.outvars)
    if n_unscanned is None or n_carried is None or n_unscanned < n_carried:
        return None
    return Scan(body, n_unscanned - n_carried, n_carried, range(length)[:: -1 if reverse else 1])


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def dtype_of(atom: Any) -> Any:
    return atom.aval.dtype


def takes_reference(eqn: JaxprEqn) -> bool:
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in eqn.invars)


def variables_among(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def assemble(
    like: Jaxpr, inputs: Sequence[Var], eqns: Sequence[JaxprEqn], outputs: Sequence[Any]
) -> Jaxpr:
    """A jaxpr from the parts of another. It holds no constants: every input is an argument."""
    effects = frozenset().union(*(eqn.effects for eqn in eqns))
    return Jaxpr([], inputs, outputs, eqns, effects, like.debug_info.with_unknown_names())


class ParameterEditor:
    """Applies `edit` to each parameter of the equations in a jaxpr or a tuple, at any depth.

    One jaxpr always gives the same object, and itself if nothing changes, so JAX's caches hit.
    """

    def __init__(self, edit: Callable[[Any], Any]):
        self._edit = edit
        self._known: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def __call__(self, value: Any) -> Any:
        if isinstance(value, tuple):
            items = list(map(self, value))
            return value if all(map(is_, items, value)) else getattr(value, "_make", tuple)(items)
        if (closed := as_closed(value)) is None:
            return self._edit(value)
        if value not in self._known:
            self._known[value] = self._changed(closed, isinstance(value, ClosedJaxpr))
        return self._known[value] or value

    def _changed(self, closed: Closed, is_closed: bool) -> Any:
        eqns = list(map(self._equation, closed.jaxpr.eqns))
        if all(map(is_, eqns, closed.jaxpr.eqns)):
            return None  # not the jaxpr, which would keep its own entry alive
        jaxpr = closed.jaxpr.replace(eqns=eqns)
        return ClosedJaxpr(jaxpr, closed.constants) if is_closed else jaxpr

    def _equation(self, eqn: JaxprEqn) -> JaxprEqn:
        old = tuple(eqn.params.values())
        new = self(old)
        return eqn if new is old else eqn.replace(params=dict(zip(eqn.params, new, strict=True)))


def _as_body(value: Any, eqn: JaxprEqn) -> Closed | None:
    """`value`, if it is a jaxpr with as many arguments and outputs as `eqn`."""
    body, counts = as_closed(value), (len(eqn.invars), len(eqn.outvars))
    return body if body and (len(body.arguments), len(body.jaxpr.outvars)) == counts else None

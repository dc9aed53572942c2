"""The machine: it turns a jaxpr into a list of NumPy calls, runs them, and counts their work."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from ..._host.threads import hearing_signals
from .. import walker
from ..walker import Closed
from . import costs
from .runtime import without_warnings
from .table import is_plain, operation_for

Procedure = Callable[..., Sequence[Any]]


def as_value(array: Any, atom: Any) -> Any:
    """`array` as the machine holds a value of the type of `atom`."""
    return np.asarray(array, atom.aval.dtype)[()] if is_plain(atom) else array


class Machine:
    """Runs jaxprs. If it `may_compile`, it hands a loop that has grown hot over to XLA.

    Attributes:
        work: The work done so far, except in loops that have since been compiled.
    """

    def __init__(self, may_compile: bool):
        self.work, self.may_compile = 0.0, may_compile
        self.loops: dict[Any, Loop] = {}
        self._listing = cache(self._translate)

    def run(self, closed: Closed, inputs: Sequence[Any]) -> Sequence[Any]:
        for loop in self.loops.values():
            loop.work = 0  # work that adds up over many runs should compile the whole program
        with without_warnings():
            return self.procedure(closed)(*map(as_value, inputs, closed.arguments))

    def procedure(self, closed: Closed) -> Procedure:
        """The jaxpr as a function, which is translated when it is first called."""
        jaxpr, listing = closed.jaxpr, self._listing
        constants = list(map(as_value, closed.constants, walker.inputs_of(jaxpr)))

        def run(*inputs: Any) -> Sequence[Any]:
            literals, steps, outputs, work = listing(jaxpr)
            self.work += work
            values = [*constants, *inputs, *literals]
            for operation, fetch, place in steps:
                values[place] = operation(*fetch(values))
            return outputs(values)

        return run

    def _translate(self, jaxpr: Jaxpr) -> tuple[Any, ...]:
        """Allocate registers: all values lie in one list, and a dead value's place is reused."""
        inputs, equations = walker.inputs_of(jaxpr), walker.needed_equations(jaxpr)
        places, values = {var: k for k, var in enumerate(inputs)}, [None] * len(inputs)
        free: list[int] = []

        def new_place(value: Any = None) -> int:
            values.append(value)
            return len(values) - 1

        def fetcher(atoms: Sequence[Any]) -> Any:
            at = [
                new_place(as_value(a.val, a)) if isinstance(a, Literal) else places[a]
                for a in atoms
            ]
            first = at[0] if at else 0
            return itemgetter(*at) if len(at) > 1 else itemgetter(slice(first, first + len(at)))

        steps, total = [], 0.0
        for eqn, last_read in equations:
            (operation, work), fetch = self._operation(eqn), fetcher(eqn.invars)
            free += map(places.pop, last_read)
            if eqn.primitive.multiple_results:
                first = len(values)
                places.update((var, new_place()) for var in eqn.outvars)
                place: Any = slice(first, len(values))
            else:
                place = places[eqn.outvars[0]] = free.pop() if free else new_place()
            steps.append((operation, fetch, place))
            total += work
        outputs = fetcher(jaxpr.outvars)
        return values[len(inputs) :], steps, outputs, total

    def _operation(self, eqn: JaxprEqn) -> tuple[Callable[..., Any], float]:
        """The equation as a function, and its work besides that of the jaxprs which it runs."""
        if (operation := operation_for(eqn)) is not None:
            return operation, costs.work_of(eqn)
        if (procedure := self._control_flow(eqn)) is not None:
            return procedure, 1
        procedure = in_jax(eqn)
        if eqn.primitive.multiple_results:
            return procedure, costs.DISPATCH
        return lambda *inputs: procedure(*inputs)[0], costs.DISPATCH

    def _control_flow(self, eqn: JaxprEqn) -> Callable[..., Any] | None:
        if not walker.has_known_parameters(eqn):
            return None
        body = walker.as_evaluation(eqn) or walker.as_single_case(eqn) or walker.expanded(eqn)
        if body is not None:
            return self.procedure(body)
        if (found := walker.as_branches(eqn)) is not None:
            branches = list(map(self.procedure, found))
            return lambda index, *inputs: branches[index](*inputs)
        if (branch := walker.branch_for_cpu(eqn)) is not None:
            return lambda: np.int32(branch)
        if (solve := walker.as_linear_solve(eqn)) is not None:
            function, taken = self.procedure(solve[0]), solve[1]
            return lambda *inputs: function(*(inputs[index] for index in taken))
        if (parts := walker.as_while(eqn)) is not None:
            return self._while(eqn, *parts)
        if (scan := walker.as_scan(eqn)) and all(map(is_plain, eqn.outvars[scan.n_carried :])):
            return self._scan(eqn, scan)
        return None

    def _loop(self, eqn: JaxprEqn) -> "Loop":
        key = tuple(eqn.params.values())  # so that the copies of a loop are compiled once
        if key not in self.loops:
            self.loops[key] = Loop(self, eqn)
        return self.loops[key]

    def _while(self, eqn: JaxprEqn, condition: Closed, step: Closed) -> Procedure:
        loop, test, body = self._loop(eqn), self.procedure(condition), self.procedure(step)
        middle, end = (len(atoms) - len(eqn.outvars) for atoms in (condition.arguments, eqn.invars))
        is_batched = bool(walker.shape_of(condition.jaxpr.outvars[0]))

        def run(*inputs: Any) -> Sequence[Any]:
            of_test, of_body = inputs[:middle], inputs[middle:end]
            carry: Sequence[Any] = inputs[end:]
            while not loop.is_hot():
                before, (goes_on,) = self.work, test(*of_test, *carry)
                if not (goes_on.any() if is_batched else goes_on):
                    return carry
                new = body(*of_body, *carry)
                carry = [*map(_where, [goes_on] * len(new), new, carry)] if is_batched else new
                loop.work += self.work - before
            # It goes on from where it is.
            return hearing_signals(partial(loop.compiled, *inputs[:end], *carry))

        return run

    def _scan(self, eqn: JaxprEqn, scan: walker.Scan) -> Procedure:
        loop, body = self._loop(eqn), self.procedure(scan.body)
        estimate = costs.estimated_work(scan.body.jaxpr, len(scan.steps))

        def run(*inputs: Any) -> Sequence[Any]:
            if loop.is_hot(estimate):
                return loop.compiled(*inputs)
            before, (constants, carry, arrays) = self.work, scan.split(inputs)
            emitted = eqn.outvars[scan.n_carried :]
            stacks = [np.empty(walker.shape_of(var), walker.dtype_of(var)) for var in emitted]
            for index in scan.steps:
                outputs = body(*constants, *carry, *[array[index] for array in arrays])
                carry = outputs[: scan.n_carried]
                for stack, item in zip(stacks, outputs[scan.n_carried :], strict=True):
                    stack[index] = item
            loop.work += self.work - before
            return [*carry, *stacks]

        return run


class Loop:
    """The work that a loop has taken in this run, and its compiled form for when that is much."""

    def __init__(self, machine: Machine, eqn: JaxprEqn):
        self.work, self._machine, self._is_hot = 0.0, machine, False
        self._allowance = costs.allowance(*jaxprs_in_params(eqn.params), most=np.inf)
        self._in_jax = in_jax(eqn)

    def is_hot(self, estimate: float = 0) -> bool:
        if not self._is_hot and self._machine.may_compile:
            self._is_hot = self.work + estimate > self._allowance
            if self._is_hot:  # that work will not recur, so the enclosing code must not count it
                self._machine.work -= self.work
        return self._is_hot

    def compiled(self, *inputs: Any) -> Sequence[Any]:
        self._machine.work += costs.DISPATCH
        return self._in_jax(*inputs)


def in_jax(eqn: JaxprEqn) -> Procedure:
    """The equation, compiled by itself."""
    function = lambda *inputs: walker.bind(eqn, inputs)
    # JAX shares the kernel of a single operation among solvers. A loop's is freed with its solver.
    if any(jaxprs_in_params(eqn.params)):
        function = jax.jit(function)
    return lambda *inputs: list(map(as_value, function(*inputs), eqn.outvars))


def _where(goes_on: Any, new: Any, old: Any) -> Any:
    """In a loop under `vmap`, a case that has ended keeps its values."""
    xp: Any = jnp if isinstance(new, jax.Array) else np  # a random key stays with JAX
    return xp.where(goes_on.reshape(goes_on.shape + (1,) * (new.ndim - goes_on.ndim)), new, old)

"""Making inputs of the numbers in a trace that have been seen to change.

A float in a closure is written into the trace, where the compiler can make use of it. If a later
trace differs only in such numbers, those become inputs, and one more program serves all values.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._memo import Memo

# The operations whose numbers can be reached, and the settings that hold their jaxprs.
_BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}

# For each family of traces, its numbers, with None for those that have changed.
_seen: Memo[list[bytes | None]] = Memo(size=256)


def with_changes_as_inputs(jaxpr: Jaxpr, family: int) -> tuple[Jaxpr, list[np.ndarray]]:
    """The trace with those inputs first, and their values."""
    values = [np.array(atom.val, atom.aval.dtype) for atom in _literals(jaxpr)]
    now: list[bytes | None] = [value.tobytes() for value in values]
    before = _seen.get((family, len(now))) or now
    kept = [new if new == old else None for new, old in zip(now, before, strict=True)]
    changed = [number is None for number in _seen.put((family, len(now)), kept, set())]
    if not any(changed):
        return jaxpr, []
    return _opened(jaxpr, iter(changed))[0], list(itertools.compress(values, changed))


def _bodies(equation: JaxprEqn) -> list[Any]:
    found = [equation.params[name] for name in _BODIES.get(equation.primitive.name, ())]
    if equation.params.get("branches_platforms") is not None:
        return []
    return list(found[0]) if equation.primitive.name == "cond" else found


def _is_number(atom: Any) -> bool:
    return isinstance(atom, Literal) and getattr(atom.aval, "shape", None) == ()


def _literals(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield from filter(_is_number, equation.invars)
        for body in _bodies(equation):
            yield from _literals(body)


def _opened(jaxpr: Jaxpr, changed: Iterator[bool]) -> tuple[Jaxpr, list[Var]]:
    """`changed` has a flag for each of the `_literals`. Also gives the new inputs."""
    inputs: list[Var] = []

    def variable(aval: Any) -> Var:
        inputs.append(Var(aval))
        return inputs[-1]

    def opened(equation: JaxprEqn) -> JaxprEqn:
        given = [
            variable(a.aval) if _is_number(a) and next(changed) else a for a in equation.invars
        ]
        bodies = [_opened(getattr(body, "jaxpr", body), changed) for body in _bodies(equation)]
        more = [variable(new.aval) for _, own in bodies for new in own]
        if more:
            call = jax.jit(lambda *atoms: _again(equation, bodies, list(atoms)))
            (new,) = jax.make_jaxpr(call)(*(atom.aval for atom in [*more, *given])).eqns
            return new.replace(invars=[*more, *given], outvars=equation.outvars)
        return equation.replace(invars=given)

    equations = [opened(equation) for equation in jaxpr.eqns]
    names = jaxpr.debug_info._replace(arg_names=None)
    return jaxpr.replace(invars=[*inputs, *jaxpr.invars], eqns=equations, debug_info=names), inputs


def _again(equation: JaxprEqn, opened: list[tuple[Jaxpr, list[Var]]], atoms: list[Any]) -> Any:
    """The same operation with opened bodies, whose new inputs are the first `atoms`."""

    def function(closed: Any, jaxpr: Jaxpr, own: list[Var]) -> Callable[..., list[Any]]:
        numbers = [atoms.pop(0) for _ in own]
        return lambda *given: eval_jaxpr(jaxpr, closed.consts, *numbers, *given)

    bodies = [function(old, *new) for old, new in zip(_bodies(equation), opened, strict=True)]
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return bodies[0](*atoms)
    if name == "cond":
        return lax.switch(atoms[0], bodies, *atoms[1:])
    if name == "scan":
        return _scan(equation, bodies[0], atoms)
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: bodies[0](*atoms[:first], *carry)[0],
        lambda carry: bodies[1](*atoms[first:second], *carry),
        atoms[second:],
    )


def _scan(equation: JaxprEqn, body: Callable[..., list[Any]], atoms: list[Any]) -> list[Any]:
    params, inner = equation.params, equation.params["jaxpr"]

    def unscanned(outer: Any, types: Any) -> int:
        """JAX's versions record these counts in different ways, but the shapes tell."""
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, types, strict=True))

    carried, whole = (
        unscanned(equation.outvars, inner.out_avals),
        unscanned(equation.invars, inner.in_avals),
    )

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*atoms[: whole - carried], *carry, *rows)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, atoms[whole - carried : whole], atoms[whole:], **options)
    return [*carry, *rows]

"""Derivatives that are not offered, and derivatives of values that a search has found."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from .arrays import Array, frozen, has_tracer, merged
from .boundary import vary, with_own_settings

V = TypeVar("V")
F = TypeVar("F")
T = TypeVar("T")


def no_derivative(tree: T, message: str) -> T:
    """Return `tree`, and raise if anything is differentiated with respect to it."""
    if not has_tracer(tree):
        return tree

    @jax.custom_jvp
    def identity(tracers: list[Array]) -> list[Array]:
        return tracers

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        if _moves(tangents[0]):
            raise NotImplementedError(message)
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    tracers, rebuild = _tracers_of(tree)
    return rebuild(identity(tracers))


def with_derivative(value: T, recompute: Callable[[V, F], T], varying: V, fixed: F) -> T:
    """Return `value`, with the derivative of `recompute(varying, fixed)` in `varying`. Only a derivative calls that."""
    if not has_tracer(varying):
        return value
    tracers, rebuild = _tracers_of(varying)

    @jax.custom_jvp
    def attach(known: T, tracers: list[Array], fixed: F) -> T:
        return known

    @with_own_settings
    def rule(primals: tuple[T, list[Array], F], tangents: tuple[T, list[Array], F]) -> tuple[T, T]:
        known, tracers, fixed = primals
        _, tangent = _jvp(lambda moved: recompute(rebuild(moved), fixed), tracers, tangents[1])
        return attach(known, tracers, fixed), tangent

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(vary(value), tracers, fixed)


def with_fallback(quick: Callable[[V], T], general: Callable[[V], T], inputs: V, hard: object) -> T:
    """Return `quick(inputs)`, which has no derivative in their `hard` part. That is taken of `general`, its equal."""
    if not has_tracer(hard):
        return quick(inputs)
    tracers, rebuild = _tracers_of(inputs)

    @jax.custom_jvp
    @with_own_settings
    def either(tracers: list[Array], hard: list[Array]) -> T:
        return quick(rebuild(tracers))

    @with_own_settings
    def rule(primals: tuple[list[Array], list[Array]], tangents: tuple[list[Array], list[Array]]) -> tuple[T, T]:
        function = general if _moves(tangents[1]) else quick
        return _jvp(lambda moved: function(rebuild(moved)), primals[0], tangents[0])

    either.defjvp(rule, symbolic_zeros=True)
    return either(tracers, _tracers_of(hard)[0])


def implicit_root(
    search: Callable[[V], Array], equation: Callable[[V, Array], tuple[Array, Array]], inputs: V
) -> Array:
    """Return the roots `search(inputs)`, differentiable by the implicit function theorem.

    `equation(inputs, x)` is elementwise in x. It gives a value that is zero at the roots, and its slope in x.
    """
    if not has_tracer(inputs):
        return search(inputs)

    @jax.custom_jvp
    def attach(root: Array, inputs: V) -> Array:
        return root

    @attach.defjvp
    @with_own_settings
    def rule(primals: tuple[Array, V], tangents: tuple[Array, V]) -> tuple[Array, Array]:
        root = attach(*primals)
        (_, slope), (change, _) = jax.jvp(lambda moved: equation(moved, root), (primals[1],), (tangents[1],))
        return root, vary(-change / slope)

    return attach(vary(search(frozen(inputs))), inputs)


def _tracers_of(tree: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """Return the traced leaves, and a function that puts others in their place. The concrete ones stay concrete."""
    leaves, structure = jax.tree.flatten(tree)
    known = [None if has_tracer(leaf) else leaf for leaf in leaves]

    def rebuild(tracers: list[Array]) -> T:
        return jax.tree.unflatten(structure, merged(known, (leaf is None for leaf in known), tracers))

    return [leaf for leaf in leaves if has_tracer(leaf)], rebuild


def _moves(tangents: list[Array]) -> bool:
    return not all(isinstance(tangent, SymbolicZero) for tangent in tangents)


def _jvp(function: Callable[[list[Array]], T], primals: list[Array], tangents: list[Array]) -> tuple[T, T]:
    """Do what `jax.jvp` does, but spend nothing on the arguments that do not move."""
    moving = [k for k, tangent in enumerate(tangents) if _moves([tangent])]

    def of_moving(*moved: Array) -> T:
        by_place = dict(zip(moving, moved, strict=True))
        return vary(function([by_place.get(k, primal) for k, primal in enumerate(primals)]))

    return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])

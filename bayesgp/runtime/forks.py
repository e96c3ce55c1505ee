"""A forked process inherits JAX's runtime without its threads, so the first program that it runs would hang."""

import os

from .internals import has_started

_parent_started_jax = False
_stranded = False


def _before_fork() -> None:
    global _parent_started_jax
    _parent_started_jax = has_started()


def _in_child() -> None:
    global _stranded
    _stranded = _parent_started_jax


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def jax_can_run() -> bool:
    return not _stranded


def require_jax() -> None:
    if _stranded:
        raise RuntimeError(
            "This process was forked after JAX had started, and this call needs JAX, which would hang here. Start "
            'workers with the spawn method: multiprocessing.get_context("spawn").'
        )

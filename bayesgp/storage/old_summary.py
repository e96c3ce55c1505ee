"""Summaries that were pickled by earlier releases look for their class here."""

from ..results.summary import Summary  # noqa: F401

"""Summaries that were pickled by earlier releases look for their class here."""

from ..distributions.summary import Summary  # noqa: F401

"""Files and pickles, which hold the records of docs/storage.md and name no class.

`objects.py` alone knows today's classes, and `migrations.py` alone knows earlier formats.
"""

from . import pickles
from .files import load, save

__all__ = ["load", "save"]

pickles.register()

"""Files and pickles hold the same records, which name no class and use the user's units."""

from . import pickles, released
from .files import load, save

__all__ = ["load", "save"]

pickles.register()
released.register()

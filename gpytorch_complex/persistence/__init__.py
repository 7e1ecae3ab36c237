"""Saving models to files that hold no code, and loading them."""

from .files import load, save

__all__ = ["load", "save"]

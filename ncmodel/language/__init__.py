"""Model files: reading them into problems, and writing problems back."""

from ncmodel.language.loading import load, parse

__all__ = ["load", "parse"]

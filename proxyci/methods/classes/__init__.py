"""The latent class law, as an estimate sees it."""

from proxyci.methods.classes.fitted import ClassLaw, class_law

__all__ = ["ClassLaw", "class_law"]

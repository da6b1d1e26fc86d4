"""Where `storage` finds the record."""

from proxyci.laws.trait.tables import TraitTables

__all__ = ["TraitTables"]

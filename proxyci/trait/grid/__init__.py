"""A trait's likelihood by quadrature on a fixed grid, which items and a flexible shape need."""

from proxyci.trait.grid.likelihood import Gridded, Step
from proxyci.trait.grid.nodes import Grid

__all__ = ["Grid", "Gridded", "Step"]

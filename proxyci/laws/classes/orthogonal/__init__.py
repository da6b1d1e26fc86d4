"""Expectations under the law given the group and the covariates, and what is built on them.

Rows in like settings share a node, and each node has points: every result that a row there could show,
or a fixed sample of them. A row's own scores are always exact. Only the coefficients that combine them
come from its node, so the error of a node or its points matters only in product with that of the
outcome model.
"""

from proxyci.laws.classes.orthogonal.nodes import Nodes, find_nodes
from proxyci.laws.classes.orthogonal.points import Points, count_cells, local_scores, make_points, whiten

__all__ = ["Nodes", "Points", "count_cells", "find_nodes", "local_scores", "make_points", "whiten"]

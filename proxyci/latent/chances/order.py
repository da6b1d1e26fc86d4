"""The order of the tests under which one arm's gaps are likeliest."""

from __future__ import annotations

import numpy as np

from proxyci.latent.chances.tree import Branch, Grown, Rows, Tree

Steps = tuple[tuple[int, Tree], ...]
"""Each part that has gaps, in the order in which they are decided, with the model of its chance."""
_FEW = 5
_RARE = 0.01
"""With no more gaps than this in any part, the order hardly matters."""


def _pruned(root: Branch, allowed: frozenset[int]) -> Grown:
    """Grow a tree, and then do without each part that only stood in for others, as tests of one disease do."""
    best = root.grow(allowed)
    for part in sorted(best.parts) if 2 < len(best.parts) <= _FEW else ():
        if part in best.parts and (other := root.grow(best.parts - {part})).cost < best.cost:
            best = other
    return best


def find_order(data: Rows) -> Steps:
    """Search the orders by a beam over the sets of parts placed so far, which up to five parts is exhaustive.

    A part's loss is how much worse its gaps are explained by the earlier parts than by all the others.
    """
    lacking = (data.digits == data.widths[:, None]) @ data.weights
    every = frozenset(range(len(lacking)))
    gappy = [int(part) for part in np.argsort(lacking, kind="stable") if lacking[part]]
    roots = {part: Branch(data, part, np.arange(len(data.weights))) for part in gappy}
    ideal = {part: _pruned(root, every) for part, root in roots.items()}
    rare = lacking.max() < _RARE * data.weights.sum()
    width = 1 if rare or len(gappy) > 12 else 10 if len(gappy) <= _FEW else 3

    def options(placed: frozenset[int]) -> dict[int, Grown]:
        waiting = [part for part in gappy if part not in placed]
        for part in waiting:
            if ideal[part].parts <= placed:  # it has all that it needs, so going first can only help the rest
                return {part: ideal[part]}
        return {part: _pruned(roots[part], placed) for part in (waiting[:1] if rare else waiting)}

    beam: dict[frozenset[int], tuple[float, Steps]] = {every - set(gappy): (0.0, ())}
    for _ in gappy:
        longer: dict[frozenset[int], tuple[float, Steps]] = {}
        for placed, (loss, steps) in beam.items():
            for part, grown in options(placed).items():
                key, total = placed | {part}, loss + grown.cost - ideal[part].cost
                if key not in longer or total < longer[key][0] - 1e-6:
                    longer[key] = total, (*steps, (part, grown.tree))
        beam = dict(sorted(longer.items(), key=lambda item: item[1][0])[:width])
    return beam[every][1]

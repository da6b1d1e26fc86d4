"""The order of the tests under which one arm's gaps are likeliest."""

from __future__ import annotations

import numpy as np

from proxyci.nuisance.missingness.tree import Branch, Grown, Rows, Tree, refit
from proxyci.numerics.arrays import rows_at

Steps = tuple[tuple[int, Tree], ...]
"""Each part that has gaps, in the order in which they are decided, with the model of its chance."""
_FEW = 5
_RARE = 0.01
"""With no more gaps than this in any part, the order hardly matters."""
_CONTROLS, _LEAST = 20, 2000
"""The complete rows, for each row with a gap and in all, beyond which more say little of where the gaps are."""


def _pruned(root: Branch, allowed: frozenset[int]) -> Grown:
    """Grow a tree, and then do without each part that only stood in for others, as tests of one disease do."""
    best = root.grow(allowed)
    for part in sorted(best.parts) if 2 < len(best.parts) <= _FEW else ():
        if part in best.parts and (other := root.grow(best.parts - {part})).cost < best.cost:
            best = other
    return best


def _thinned(data: Rows) -> Rows | None:
    """Keep the rows with gaps and an even sample of the rest, whatever their order, if that saves much."""
    gappy = (data.digits == data.widths[:, None]).any(axis=0)
    complete, count = np.flatnonzero(~gappy), int(max(_CONTROLS * data.weights[gappy].sum(), _LEAST))
    if 2 * count > len(complete):
        return None
    complete = complete[np.lexsort([np.ones(len(data.z)) @ data.z[:, complete], *data.digits[:, complete]])]
    rows = np.append(np.flatnonzero(gappy), complete[rows_at(data.weights[complete], (np.arange(count) + 0.5) / count)])
    weights = np.append(data.weights[gappy], np.full(count, data.weights[complete].sum() / count))
    return Rows(data.digits[:, rows], data.widths, data.z[:, rows], weights)


def find_order(data: Rows) -> Steps:
    """Find the order and the trees. Where gaps are rare, the splits are sought as in a case-control study."""
    if (some := _thinned(data)) is None:
        return _search(data)
    given = data.digits, data.z, data.weights, np.arange(len(data.weights))
    return tuple((part, refit(tree, data.digits[part] < data.widths[part], *given)) for part, tree in _search(some))


def _search(data: Rows) -> Steps:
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

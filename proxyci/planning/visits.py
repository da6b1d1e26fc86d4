"""An event that stays, and binary tests of it at evenly spaced visits. Each arm's hazard is constant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import Array
from proxyci.planning.binary import Binary
from proxyci.planning.outcome import MOST_CELLS, patterns
from proxyci.planning.power import Asymptotics


@dataclass(frozen=True, eq=False)
class Repeated(Binary):
    """``risks`` are those by the last visit. The parameters are each arm's risks by each visit, and then the rates."""

    visits: int = 1

    def _results(self) -> tuple[Array, bool]:
        """List the joint results, (tests, visits, cells), with 2 for none. If they are too many, draw some."""
        sizes = [2 + int(share < 1) for share in self.tested for _ in range(self.visits)]
        if np.prod(sizes, dtype=float) <= MOST_CELLS:
            return patterns(sizes).reshape(len(self.names), self.visits, -1), False
        rng, onset = np.random.default_rng(0), np.arange(MOST_CELLS // (self.visits + 1) * 4 * (self.visits + 1))
        rates = self.rates.T[:, 1 * (np.arange(self.visits)[:, None] >= onset % (self.visits + 1))]
        return np.where(rng.random(rates.shape) < self.tested[:, None, None], rng.random(rates.shape) < rates, 2), True

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Each joint result's chance in each class, (classes, cells), and the rates' scores there.

        Drawn results come from every class alike, and carry importance weights.
        """
        (results, drawn), rates = self._results(), self.rates[..., None, None]
        seen, after = results < 2, np.arange(self.visits) >= np.arange(self.visits + 1)[:, None]
        tested, in_state = self.tested[:, None, None], np.array([~after, after], dtype=float)
        each = np.where(seen, tested * np.where(results == 1, rates, 1 - rates), 1 - tested)
        logs = np.einsum("slj,sjc->lc", in_state, np.log(each).sum(axis=1))
        chances = np.exp(logs - logs.max(axis=0) * drawn)
        scores = np.einsum("slj,skjc->lskc", in_state, seen * (results - rates) / (rates * (1 - rates)))
        return chances / (chances.mean(axis=0) * len(logs[0]) if drawn else 1), scores

    def _shares(self, risk: float) -> Array:
        return -np.diff((1 - risk) ** np.linspace(0, 1, self.visits + 1), append=0.0)

    def _information(self, risk: float) -> tuple[Array, Array]:
        """Return that of a person on the last risk and the rates, with the earlier risks profiled out."""
        (chances, scores), shares = self._cells, self._shares(risk)
        mass = np.maximum(shares @ chances, 1e-300)
        of_rates = np.einsum("lc,lskc->skc", shares[:, None] * chances, scores).reshape(-1, len(mass))
        lines = np.vstack([-np.diff(chances, axis=0), of_rates]) / mass
        whole, earlier = (lines * mass) @ lines.T, self.visits - 1
        cross = whole[:earlier, earlier:]
        kept = whole[earlier:, earlier:] - cross.T @ np.linalg.solve(whole[:earlier, :earlier], cross)
        return kept, np.zeros(kept.shape)  # no visit is checked

    def by_law(self, shares: Array, verified: float, n: float) -> dict[str, Asymptotics]:
        return {"pooled": self._pooled(shares, verified, n)}

    def naive(self, k: int) -> Asymptotics:
        """Take the first positive result for the event."""
        negative, before = 1 - self.tested[k] * self.rates[:, k], np.arange(self.visits + 1)
        ever = 1 - negative[0] ** before * negative[1] ** (self.visits - before)
        shares = np.array([self._shares(risk) for risk in self.risks])
        positive = shares @ ever
        return Asymptotics(positive[1] - positive[0], positive * (1 - positive), shares @ ever**2 - positive**2)

"""The law with learned tables, as the core takes it. They are held out already, and go with their rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from proxyci.core.law import HiddenLaw, Loadings, Prediction
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note, WeakProxyWarning
from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.bridges import Problem
from proxyci.laws.classes.hidden import ClassLaw
from proxyci.laws.classes.learned.fit import KEPT, LearnedLaws, fit_prior, with_tables
from proxyci.laws.classes.prediction import Bridged
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample
from proxyci.study.levels import rows_text

_MANY = 0.05
"""The share of guarded rows that is warned of."""


def _key(proxy: int) -> str:
    return f"law of proxy {proxy}"


def _bound(likelihood: Likelihood, theta: Array, sample: Sample[ClassStudy]) -> tuple[Likelihood, Array]:
    return with_tables(likelihood, theta, [sample.given.get(_key(k)) for k in range(len(likelihood.families))])


class _LearnedBridged(Bridged):
    def _problem(self, sample: Sample[ClassStudy]) -> Problem:
        problem = super()._problem(sample)
        likelihood, theta = _bound(problem.likelihood, problem.theta, sample)
        return replace(problem, likelihood=likelihood, theta=theta)

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        return iter(())  # a learner has no estimating equation


@dataclass(frozen=True, eq=False)
class LearnedLaw(HiddenLaw[ClassStudy]):
    """``parametric`` has the classes' model under the learned laws, and the laws of proxies without a learner."""

    parametric: ClassLaw
    learned: LearnedLaws

    @staticmethod
    def of(law: ClassLaw, learned: LearnedLaws) -> tuple[Sample[ClassStudy], LearnedLaw]:
        """Give the rows of a parametric law their tables. Return those rows, and the law."""
        tables = {_key(k): table for k, table in enumerate(learned.tables) if table is not None}
        sample = replace(law.sample, given={**law.sample.given, **tables})
        return sample, LearnedLaw(law, learned).refit(sample, fold=False)

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        return _LearnedBridged(self.parametric, sample, importance)

    def refit(self, sample: Sample[ClassStudy], *, fold: bool) -> LearnedLaw:
        old = self.parametric
        likelihood, theta = old.law.bind(sample.study, sample.weights), old.law.theta.copy()
        theta[:, : len(likelihood.x)] = fit_prior(*_bound(likelihood, theta, sample))[:, : len(likelihood.x)]
        missingness = old.missingness and old.missingness.refit(sample.study, likelihood)
        law = replace(old.law, theta=theta)
        new = replace(old, sample=sample, likelihood=likelihood, law=law, missingness=missingness)
        return replace(self, parametric=new)

    def notes(self) -> list[Note]:
        notes, count = self.parametric.notes(), self.learned.guarded
        if count > _MANY * self.parametric.sample.study.nobs:
            text = (
                f"In {rows_text(count)} a learned proxy keeps under {KEPT:.0%} of its usual power to tell the classes "
                "apart, and was held at that. The estimate can be biased by those rows. Restrict the population, or "
                "check the true outcome in some of them."
            )
            notes.append(Note.warning(WeakProxyWarning, text))
        return notes

    @property
    def _unprojected(self) -> ClassLaw:
        return replace(self.parametric, projected=False)

    def facts(self) -> list[tuple[str, str]]:
        return [*self._unprojected.facts(), ("Too weak to invert", rows_text(self.learned.guarded))]

    def remarks(self) -> list[str]:
        text = (
            "The estimate uses the proxies' laws as they were learned in other folds. The accuracies and laws shown "
            "are the parametric ones from which the learners started: learned_accuracy() has each row's."
        )
        unused = "The learners predicted held-out rows no better than the parametric laws, so those were kept."
        return [*self._unprojected.remarks(), text if self.learned.used else unused]

"""The fitted full-data law."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.arguments import whole_number
from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.suite import class_checks
from proxyci.exceptions import Note, ProxyCIError, announce
from proxyci.frames.index import frame_by_row
from proxyci.laws.classes import LatentFit, Rule, Settings
from proxyci.laws.classes.checks.likelihood_ratio import likelihood_ratio_draws
from proxyci.laws.classes.families import kind_of
from proxyci.laws.classes.tables import Groups, LawTables, law_tables, with_profiles
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.numerics.sites import Lines
from proxyci.report import plots
from proxyci.report.table import Table, in_words, number
from proxyci.results import brief, laws, wording
from proxyci.results.allocation import Predictive
from proxyci.results.base import Fitted, bare_rule
from proxyci.results.fitted_law import LawResults
from proxyci.study import ClassStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def refuse_truth(study: ClassStudy, step: str, *, dependent: bool = False) -> None:
    """Refuse a step that is about the proxies alone. It may serve ``dependent`` ones."""
    if study.has_truth or len(study.proxies) < 3:
        raise ProxyCIError(f"{step} is for three or more proxies alone, without validation= or accuracy=.")
    if study.dependent and not dependent:
        raise ProxyCIError(f"{step} is for a model without dependence=. Leave that out.")


class LatentClassResults(LawResults):
    """A fitted latent class model, as `LatentClassModel.fit` returns it and as ``res.latent``.

    `params` holds the coefficients of each class's logit against the lowest class. With over two
    classes, each name ends in ``[class]``. Standard errors come from the sandwich. They are NaN
    for a probability of 0 or 1, which still has an interval, and for whatever the data do not determine.

    Attributes
    ----------
    model : LatentClassModel
    """

    _title = "Latent class model"
    _fit: LatentFit
    _rule, _settings = Rule(binding=False), Settings()

    def __init__(
        self, model: Fitted[ClassStudy], fit: LatentFit, rule: Rule, settings: Settings, seed: int, notes: list[Note]
    ) -> None:
        self._fit, self._rule, self._seed = fit, rule, seed
        super().__init__(model, settings, notes)
        self._computed: LawTables | None = None

    @property
    def _law_tables(self) -> LawTables:
        if self._computed is None:
            with numerics():
                self._computed = law_tables(self._study, self._fit)
        return self._computed

    def _profiled(self, tables: LawTables, by: Groups | None, *, tests_only: bool) -> LawTables:
        """Give the probabilities near 0 or 1 their profiles. These are dear, so only where their limits are shown."""
        with numerics():
            proxies = tuple(
                with_profiles(self._study, self._fit, k, table, by) if table.is_test or not tests_only else table
                for k, table in enumerate(tables.proxies)
            )
        return replace(tables, proxies=proxies)

    def _tables_by(self, by: Any, *, tests_only: bool) -> tuple[LawTables, str | None]:
        if by is None:
            if self._study.n:
                self._computed = self._profiled(self._law_tables, None, tests_only=tests_only)
            return self._law_tables, None
        name, labels, group = laws.read_groups(self._rows("by="), by)
        with numerics():
            tables = law_tables(self._study, self._fit, (labels, group))
        return self._profiled(tables, (labels, group), tests_only=tests_only), name

    @property
    def _values(self) -> Array:
        return self._fit.law.coefficients[1:].ravel()

    @property
    def _covariance(self) -> Array:
        return self._law_tables.coefficient_covariance

    @property
    def _coefficient_adjustment(self) -> Adjustment | None:
        return self._law_tables.coefficient_adjustment

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty. Weights are scaled to a mean of one."""
        return self._fit.llf

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self._fit.n_parameters

    def _scores(self, study: ClassStudy) -> Lines:
        return self._fit.law.bind_all(study, study.survey.row_weights(study.n)).all_scores(self._fit.law.theta)

    @property
    def entropy(self) -> float:
        """Relative entropy: one if every row's class is certain, and zero if the proxies say nothing."""
        return self._law_tables.entropy

    @property
    def class_shares(self) -> pd.Series:
        """Each class's share of the population, from the lowest class."""
        return pd.Series(self._fit.shares, wording.class_index(self._study), name="share", copy=True)

    def shares(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the class shares with standard errors and intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals, of the score type.
        """
        tables = self._law_tables
        given = self._fit.shares, tables.share_se, tables.size
        rows = laws.probability_rows(*given, self.df_resid, alpha, tables.share_adjustment)
        return pd.DataFrame(rows, self.class_shares.index, wald.COLUMNS[:4])

    def proxy_laws(self, alpha: float = 0.05, *, by: Any = None) -> pd.DataFrame:
        """Return each proxy's law in each class, with standard errors and intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals, for probabilities as in `accuracy`.
        by : str or array_like, optional
            As in `accuracy`.

        Returns
        -------
        pandas.DataFrame
            Indexed by proxy, class and level, and by arm if some law depends on the treatment. A
            Gaussian proxy has the levels "mean" and "sd". A law that depends on covariates is averaged
            over the members of the class.
        """
        tables, name = self._tables_by(by, tests_only=False)
        announce(tables.notes)
        return laws.proxy_laws(self._study, tables, name, self.df_resid, alpha)

    def accuracy(self, alpha: float = 0.05, *, by: Any = None) -> pd.DataFrame:
        """Return the sensitivity and specificity of each binary proxy of two classes.

        A proxy's positive level is the one that the higher class makes likelier.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals: of the score type, or near 0 or 1 from the profile likelihood.
        by : str or array_like, optional
            The treatment or a discrete column of ``measurement``, or else a group for each row of the data. By default
            a law is given by arm if it depends on the treatment, and averaged over other covariates.
        """
        tables, name = self._tables_by(by, tests_only=True)
        announce(tables.notes)
        return laws.accuracy(self._study, tables, name, self.df_resid, alpha)

    def loadings(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the loading of the shared random effect in each class, on the probit scale.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, and the ``correlation`` that the loading b gives to the
            normal variables beneath any two of the proxies, b² / (1 + b²). A loading of zero has no interval.
        """
        return laws.loadings(self._study, self._law_tables, self.df_resid, alpha)

    def predict(self, data: Any = None, *, which: str = "posterior") -> pd.DataFrame:
        """Return each row's class probabilities.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            New rows. By default, those of the fit.
        which : {"posterior", "prior"}
            Given the row's covariates and proxies, or its covariates alone.

        Returns
        -------
        pandas.DataFrame
            One column for each class. A row that lacks a covariate is left out.
        """
        study, law = self._rows_to_predict(data, which, self._scope()), replace(self._fit.law, penalty=0.0)
        with numerics():
            values = law.class_probabilities(study) if which == "prior" else law.bind(study).posterior(law.theta)[0]
        return frame_by_row(study.origin, values, self.class_shares.index)

    def _predictive(self) -> Predictive:
        return Predictive(self._fit.law.bind(self._study).posterior(self._fit.law.theta)[0])

    def bootstrap_lrt(
        self, n_boot: int = 99, *, seed: int = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> pd.Series:
        """Test this number of classes against one fewer, by the parametric bootstrap.

        Parameters
        ----------
        n_boot : int
            The least possible p-value is 1 / (n_boot + 1).
        seed, n_jobs, progress
            As in `ProxyOutcomeATE.fit`.

        Returns
        -------
        pandas.Series
            ``statistic``, ``pvalue``, ``n_boot`` and ``n_failed``. A small p-value favours this number.
            A failed draw counts against it.
        """
        study, n_boot = self._rows("bootstrap_lrt()"), whole_number("n_boot", n_boot, 1)
        refuse_truth(study, "bootstrap_lrt()")
        with numerics():
            statistic, draws = likelihood_ratio_draws(
                study, self._fit, n_boot, whole_number("seed", seed, 0), n_jobs, progress
            )
        p = (1 + np.count_nonzero(~(draws < statistic - 1e-6))) / (n_boot + 1)
        return pd.Series({"statistic": statistic, "pvalue": p, "n_boot": n_boot, "n_failed": np.isnan(draws).sum()})

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        errors = self._law_tables.share_se
        return class_checks(self._study, self._fit, self._rule, self._settings, self._seed, errors, self._call, screen)

    def _law_facts(self) -> wording.Facts:
        fit = self._fit
        starts = f"{fit.maxima[0][1]} of {fit.n_starts} starts agree" if fit.n_starts > 1 else "one start"
        return [
            ("Latent fit", fit.procedure + (f", penalty {fit.law.penalty:g}" if fit.law.penalty else "")),
            ("Converged", f"{'yes' if fit.converged else 'NO'} ({starts})"),
            ("Log-likelihood", number(fit.llf)),
            ("Class shares", ", ".join(number(share, 3) for share in fit.shares)),
        ]

    def _proxy_tables(self, alpha: float) -> list[Table]:
        described, tables = wording.proxies_table(self._study, self._fit), self._tables_by(None, tests_only=True)[0]
        return [described, *laws.summary_tables(self._study, tables, self.df_resid, alpha)]

    def _table_remarks(self) -> list[str]:
        tables, remarks = self._tables_by(None, tests_only=True)[0].proxies, []
        if any(table.averaged for table in tables):
            remarks.append("A law that depends on covariates is shown averaged over the members of each class.")
        tests = [table for table in tables if table.is_test]
        if any(profile and len(profile.roots) for table in tests for profile in table.profiles or ()):
            remarks.append(
                "An accuracy at or near 0 or 1 has its inner limit from the profile likelihood, or Wilson's."
            )
        if any(np.isnan(laws.law_rows(table, self.df_resid, 0.05)[..., 2:]).any() for table in tests):
            remarks.append("A dash marks an estimate with no interval: undetermined, or not from the joint fit.")
        return remarks + [note.text for note in self._law_tables.notes]

    def _finding(self, request: brief.Request) -> str:
        name, shares = (
            request.yname or self._study.scale.name,
            zip(self._fit.shares, self._study.support.labels, strict=True),
        )
        caveat = " That is in these cases and controls, and not in their population." * bool(
            self._study.survey.sampled_on
        )
        classes = in_words([f"{share:.1%} have {name} = {label}" for share, label in shares], 10)
        return f"With the proxies' errors allowed for, an estimated {classes}.{caveat}"

    def _model_facts(self) -> wording.Facts:
        entropy = "Entropy", number(self.entropy, 3)
        return [("Class model", self._study.outcome.formula), *self._law_facts(), *self._criteria(), entropy]

    def _caption(self) -> str:
        return f"Logit of each class against {self._study.scale.name} = {self._study.support.labels[0]}"

    def plot_proxies(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Plot each proxy's law by class, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for all panels, or one for each. A law that differs by arm has a panel for each arm.
        """
        panels, tables = {}, self._law_tables.proxies
        for i in range(max(len(table.settings) for table in tables)):
            for proxy, coding, table in zip(self._study.proxies, self._fit.law.codings, tables, strict=True):
                for setting, values in zip(table.settings[i : i + 1], table.estimate[i:], strict=False):
                    by_level = kind_of(proxy).by_level
                    name = proxy.name + (setting and f", {setting}")
                    chances = values if by_level is None else by_level(values, coding)
                    panels[name] = pd.DataFrame(chances.T, coding.labels, self._study.support.labels)
        return plots.proxy_laws(panels, ax=ax)

    def _drop_rows(self) -> None:
        self._tables_by(None, tests_only=False)
        self._rule = bare_rule(self._rule)
        super()._drop_rows()

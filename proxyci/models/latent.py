"""The latent class model by itself."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.arguments import extends, strict
from proxyci.design.identification import check_enough
from proxyci.design.sampling import Sampling
from proxyci.design.support import class_support
from proxyci.diagnostics.identification import hui_walter_notes
from proxyci.diagnostics.validation import contradiction_notes
from proxyci.exceptions import LabelWarning, ProxyCIError, SmallSampleWarning, announce
from proxyci.laws.classes import Functional, Rule, Settings, fit_law
from proxyci.laws.classes.orthogonal.rank import check_rank
from proxyci.laws.classes.strength import shape_notes
from proxyci.models import reach
from proxyci.models.base import Model
from proxyci.models.keywords import arguments, read_model, read_seed, read_settings
from proxyci.nuisance.missingness import fit_patterns
from proxyci.numerics.parallel import numerics
from proxyci.results import LatentClassResults
from proxyci.results.latent import refuse_truth
from proxyci.study import ClassStudy, Sample

_PLAIN = Settings(penalty=0.0, adaptive=False)


class LatentClassModel(Model[ClassStudy]):
    """Latent class analysis, with a multinomial logit for the class given covariates.

    Build it with `from_formula`.

    Examples
    --------
    >>> from proxyci import LatentClassModel, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(2000, seed=1)
    >>> fit = LatentClassModel.from_formula("~ A + C", df, proxies=["W", "Z", "V"]).fit()
    >>> print(fit.accuracy().loc["W", "estimate"].round(1).to_dict())
    {'sensitivity': 0.9, 'specificity': 0.9}
    """

    @classmethod
    @extends(Sampling)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        n_classes: int = 2,
        measurement: Any = None,
        families: Any = None,
        order_by: str | None = None,
        functional: Functional = "mean",
        validation: Any = None,
        accuracy: Any = None,
        dependence: Any = None,
        equal_loadings: bool = False,
        eval_env: Any = None,
        **sampling: Any,
    ) -> LatentClassModel:
        """Build the model.

        Parameters
        ----------
        formula : str
            The covariates of class membership, as ``"~ age"``, or ``"~ 1"`` for none.
        data, proxies
            As in `ProxyOutcomeATE.from_formula`. A row with no proxy at all is dropped.
        n_classes : int
            The classes are numbered from 0, in the order of the ``order_by`` proxy.
        measurement, families, order_by, functional, validation, accuracy, dependence, equal_loadings
            As in `ProxyOutcomeATE.from_formula`.
        eval_env, **sampling
            As in `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        LatentClassModel
        """
        given = arguments(locals())
        study, rule = read_model(ClassStudy, support=class_support(given.pop("n_classes")), **given)
        return cls._build(study, _rule=replace(rule, binding=order_by is not None))

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        labels = self._study.support.labels
        return [name + (f"[{y}]" if len(labels) > 2 else "") for y in labels[1:] for name in self._study.outcome.names]

    @strict
    def fit(
        self,
        *,
        nuisance: str = "joint",
        n_starts: int | None = None,
        penalty: float = 0.0,
        bins: int | None = None,
        max_iter: int = 500,
        seed: int | None = 0,
        start_params: Any = None,
        cov_type: str | None = None,
        cov_kwds: Any = None,
    ) -> LatentClassResults:
        """Maximise the likelihood.

        Parameters
        ----------
        nuisance : {"joint", "two-step", "eigen"}
            As in `ProxyOutcomeATE.fit`. The first is maximum likelihood.
        n_starts, max_iter, seed, start_params
            As in `ProxyOutcomeATE.fit`.
        penalty : float
            Pseudo-observations added to each class. By default there are none.
        bins : int, optional
            The bins of a continuous proxy. They do not depend on the number of classes, so that
            likelihoods can be compared.
        cov_type : {"sandwich", "cluster"}, optional
        cov_kwds : dict, optional
            As in `ProxyOutcomeATE.fit`.

        Returns
        -------
        LatentClassResults
        """
        settings = replace(read_settings(max_iter, n_starts, bins, penalty or 0.0, nuisance), adaptive=False)
        results = self._sandwiched(cov_type, cov_kwds)._fit(settings, read_seed(seed))
        with numerics():
            results._notes += tuple(contradiction_notes(results._study, results._fit))
        reasons = reach.of_law(self._study, settings)
        return self._announced(results, reasons, n_starts=n_starts, bins=bins, start_params=start_params)

    def _fit(self, settings: Settings, seed: int) -> LatentClassResults:
        study, sample = self._study, Sample.of(self._study)
        with numerics():
            fit, likelihood = fit_law(study, sample.weights, self._rule, settings, seed, sample.counts)
            names = [proxy.name for proxy in study.proxies]
            notes = [*fit.notes, *shape_notes(likelihood.bare, fit.law.theta, sample.size, names)]
            if len(fit.shares) > 1:
                patterns = fit_patterns(study, likelihood, sample.counts)
                given = likelihood, fit.law.theta, np.zeros(study.n, dtype=int), patterns, sample.size
                notes += check_rank(*given, projected=False)[1] + hui_walter_notes(study)
        return LatentClassResults(self, fit, self._rule, settings, seed, [*study.notes, *notes])

    @strict
    def compare_classes(
        self,
        n_classes: Iterable[int] | None = None,
        *,
        n_boot: int = 0,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Fit the model with several numbers of classes.

        Parameters
        ----------
        n_classes : iterable of int, optional
            By default 1, 2 and, if the proxies can identify so many, 3.
        n_boot : int
            If positive, the draws of each `LatentClassResults.bootstrap_lrt` against one class fewer.
        seed, n_jobs, progress
            As in `ProxyOutcomeATE.fit`.

        Returns
        -------
        pandas.DataFrame
            For each number: ``llf``, ``n_parameters``, ``aic``, ``bic``, ``adjusted_bic``, ``entropy``,
            ``converged``, ``smallest_share`` and, with ``n_boot``, ``lrt_pvalue``.
        """
        if n_classes is None:
            n_classes = [1, 2]
            with suppress(ProxyCIError):
                check_enough(replace(self._rows(), support=class_support(3)))
                n_classes = [1, 2, 3]
        if not np.iterable(n_classes):
            raise ProxyCIError(f"n_classes must list the numbers to compare, such as (1, 2, 3), not {n_classes!r}.")
        refuse_truth(self._rows(), "compare_classes()", dependent=not n_boot)
        studies = {number: replace(self._rows(), support=class_support(number)) for number in n_classes}
        for study in studies.values():
            check_enough(study)
        rows = {}
        for number, study in studies.items():
            fit = self._derive(study, _rule=Rule(binding=False))._fit(_PLAIN, read_seed(seed))
            # Neither the order of the classes nor any interval is part of this table.
            passed = (LabelWarning.__name__, SmallSampleWarning.__name__)
            announce(note for note in fit._notes[len(study.notes) :] if note.category not in passed)
            names = ("llf", "n_parameters", "aic", "bic", "adjusted_bic", "entropy", "converged")
            rows[number] = {name: getattr(fit, name) for name in names} | {"smallest_share": fit.class_shares.min()}
            if n_boot and number > 1:
                test = fit.bootstrap_lrt(n_boot, seed=seed, n_jobs=n_jobs, progress=progress)
                rows[number]["lrt_pvalue"] = test["pvalue"]
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n_classes")

"""The latent trait model by itself."""

from __future__ import annotations

from typing import Any

from proxyci.arguments import extends, strict
from proxyci.design.sampling import Sampling
from proxyci.laws.trait.fit import Specification, fit_trait
from proxyci.models import reach
from proxyci.models.base import Model
from proxyci.models.keywords import arguments, read_model, read_seed, read_settings
from proxyci.numerics.parallel import numerics
from proxyci.results import LatentTraitResults
from proxyci.study import ClassStudy, Sample


class LatentTraitModel(Model[ClassStudy]):
    """One continuous trait behind measurements and items, with a regression on covariates.

    With ``shape="normal"`` it is the one-factor or MIMIC model of measurements, and the two-parameter logistic or
    graded response model of items. Build it with `from_formula`.

    Examples
    --------
    >>> from proxyci import LatentTraitModel, simulation
    >>> df = simulation.TRAIT_DESIGNS["linear"].sample(20000, seed=1)
    >>> fit = LatentTraitModel.from_formula("~ A + C", df, proxies=["W", "Z", "V"], anchor="W").fit()
    >>> print(fit.loadings()["estimate"].round(1).to_dict())
    {'W': 1.0, 'Z': 2.0, 'V': 0.5}
    """

    @classmethod
    @extends(Sampling)
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        proxies: Any,
        shape: str = "flexible",
        anchor: str | None = None,
        measurement: Any = None,
        families: Any = None,
        order_by: str | None = None,
        validation: Any = None,
        eval_env: Any = None,
        **sampling: Any,
    ) -> LatentTraitModel:
        """Build the model.

        Parameters
        ----------
        formula : str
            The trait's covariates, as ``"~ age"``, or ``"~ 1"`` for none.
        data, proxies
            As in `ProxyOutcomeATE.from_formula`. A row with no proxy at all is dropped.
        shape : {"flexible", "normal"}
            The trait's law given the covariates.
        anchor : str, optional
            The measurement whose mean the trait is. Without it or ``validation``, the trait has mean 0 and SD 1 over
            the rows, and rises with the ``order_by`` proxy.
        measurement, families, order_by, validation, eval_env, **sampling
            As in `ProxyOutcomeATE.from_formula`.

        Returns
        -------
        LatentTraitModel
        """
        study, _ = read_model(ClassStudy, support="continuous", **arguments(locals()))
        return cls._build(study)

    @property
    def exog_names(self) -> list[str]:
        """The names of the results' ``params``."""
        return list(self._study.outcome.names)

    @strict
    def fit(
        self,
        *,
        n_starts: int | None = None,
        bins: int | None = None,
        max_iter: int = 500,
        seed: int | None = 0,
        start_params: Any = None,
        cov_type: str | None = None,
        cov_kwds: Any = None,
    ) -> LatentTraitResults:
        """Maximise the likelihood.

        Parameters
        ----------
        n_starts : int, optional
            By default there is one start, from the proxies' correlations. Any more are random.
        bins : int, optional
            The bins of a binned proxy. They are those of `LatentClassModel`, so that likelihoods can be compared.
        max_iter, seed, start_params
            As in `ProxyOutcomeATE.fit`.
        cov_type : {"sandwich", "cluster"}, optional
        cov_kwds : dict, optional
            As in `ProxyOutcomeATE.fit`.

        Returns
        -------
        LatentTraitResults
        """
        model = self._sandwiched(cov_type, cov_kwds)
        study, settings = model._study, read_settings(max_iter, n_starts, bins)
        spec = Specification(Sample.of(study).collapsed()[0], settings, read_seed(seed))
        with numerics():
            fit = fit_trait(spec, flexible=study.flexible)[0]
        results = LatentTraitResults(model, fit, settings, [*study.notes, *fit.notes])
        return self._announced(results, reach.of_law(study, settings), bins=bins, start_params=start_params)

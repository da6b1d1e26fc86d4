"""The one path from any results to their report."""

from __future__ import annotations

import importlib.util
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from proxyci.core import wald
from proxyci.diagnostics.check import TITLES, Check
from proxyci.exceptions import ProxyCIError, ProxyCIWarning
from proxyci.report.document import Element, Picture, Prose
from proxyci.report.forest import forest
from proxyci.report.table import Table
from proxyci.results import terms
from proxyci.results.base import Results
from proxyci.results.estimate import EstimateResults
from proxyci.results.glm import ProxyGLMResults
from proxyci.results.latent import LatentClassResults
from proxyci.results.reporting import sample
from proxyci.results.reporting.accuracy import accuracy
from proxyci.results.reporting.estimates import Estimates, estimates
from proxyci.results.reporting.methods import methods
from proxyci.results.reporting.report import Report
from proxyci.results.reporting.subject import Subject
from proxyci.results.trait import LatentTraitResults

_PLOTS = {
    "plot_curve": "The dose-response curve, with pointwise and simultaneous {} bands.",
    "plot_risks": "The risk of the event over time, with pointwise {} intervals. The curves are not forced to rise, "
    "or to stay between 0 and 1.",
    "plot_subgroups": "The effect in each subgroup, with {} intervals.",
    "plot": "The regression's terms, with {} intervals.",
}
"""Results are drawn by the first of these that they have, and otherwise as a forest plot of their table."""
_MOST_ROWS = 60
_POINTER = re.compile(r" \((?:see \w+|order_by)\)")
"""What sends a programmer to a method or a keyword."""
_GRAVE, _SLIGHT = "problem", "minor"
_RESULTS = (_GRAVE, "unresolved", _SLIGHT, "inconclusive", "ok", "not testable")


@contextmanager
def _gathered_warnings() -> Iterator[list[str]]:
    """Keep the package's warnings for the report's reader, and pass any others on."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ProxyCIWarning)
        yield texts
    for own in caught:
        if issubclass(own.category, ProxyCIWarning):
            texts.append(str(own.message))
        else:
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)


def _figure(subject: Subject, found: Estimates) -> list[Element]:
    if importlib.util.find_spec("matplotlib") is None:
        return [Prose("There is no figure, since matplotlib is not installed.", "note")]
    import matplotlib.pyplot as plt

    results, level = subject.results, subject.interval.removesuffix(" CI")
    name = next((name for name in _PLOTS if hasattr(results, name) and hasattr(subject.fit, name)), None)
    if name == "plot" and not (isinstance(subject.fit, ProxyGLMResults) and terms.comparisons(subject.fit._design)):
        name = None  # an effect is better drawn beside the naive ones
    if (modifiers := subject.study.modifiers) is not None and not modifiers.subgroups:
        name = None
    of_law = isinstance(results, LatentClassResults | LatentTraitResults)
    if not of_law and name in (None, "plot") and (rows := len(results._names if name else found.drawn)) > _MOST_ROWS:
        return [Prose(f"There is no figure, since its {rows:,} rows would not fit a page.", "note")]
    if isinstance(results, LatentClassResults):
        figure, caption = results.plot_proxies(), "Each proxy's distribution in each class."
    elif isinstance(results, LatentTraitResults):
        figure, caption = results.plot_proxies(subject.alpha), "Each proxy's reliability, with {} intervals."
    elif name is not None:
        figure, caption = getattr(results, name)(alpha=subject.alpha), _PLOTS[name]
    elif len(found.drawn):
        figure = forest(found.drawn, xlabel=found.xlabel, alpha=subject.alpha)
        caption = "The estimates, with {} intervals."
    else:
        return []
    plt.close(figure)  # or a notebook would show it twice
    return [Picture(figure, "Figure 1. " + caption.format(level))]


def _result(check: Check) -> str:
    return check._result.lower()


def _check_rows(subject: Subject, words: Mapping[str, str]) -> list[tuple[str, ...]]:
    """Give each check a row, the worst first. Of several fits, it is the worst fit's. ``words`` name the effects."""
    rows: list[tuple[str, ...]] = []
    for name, title in TITLES.items():
        if found := [fit._checks[name] for fit in subject.fits if name in fit._checks]:
            worst = min(found, key=lambda check: _RESULTS.index(_result(check)))
            result = _result(worst)
            text = worst.brief if worst.status == "not testable" else f"{worst.checked} {worst.found}"
            text = text or worst.found
            for parameter, label in words.items():
                text = f"the {label}".join(re.split(rf"(?<!\w){re.escape(parameter)}(?![\w\[])", text))
            if (alike := sum(_result(own) == result for own in found)) < len(subject.fits):
                text += f" (This result in {alike} of {len(subject.fits)} fits.)"
            rows.append((title, result, text))
    return sorted(rows, key=lambda row: _RESULTS.index(row[1]))


def _section(heading: str, elements: list[Element]) -> list[Element]:
    return [Prose(heading, "heading"), *elements] if elements else []


def assemble(
    results: Results[Any], alpha: float, title: str | None, yname: str | None, labels: Mapping[str, str]
) -> Report:
    """Write every section, and join them."""
    subject = Subject(results, alpha, None if yname is None else str(yname))
    if not isinstance(labels, Mapping):
        raise ProxyCIError(f"labels must be a dict from columns' names to their labels, not {labels!r}.")
    for fit in subject.fits:
        if not fit._study.n:
            raise ProxyCIError(
                "report() needs the rows of the data for Table 1 and the naive estimates, and remove_data() took them "
                "out. Make the report first, or fit the model again. summary() needs no rows."
            )
    wald.critical_value(alpha, results.df_resid)
    (flow, of_flow), (table1, of_sample) = sample.flow(subject), sample.table1(subject, labels)
    with _gathered_warnings() as raised:
        found, (accuracies, of_proxies) = estimates(subject), accuracy(subject)
        checks, untestable = _check_rows(subject, found.words), subject.fit._untestable()
        figure = _figure(subject, found)
        paragraph, references = methods(subject)

    warned = list(dict.fromkeys([*(note.text for note in results._notes if note.category), *raised]))
    remarks = [note.text for note in results._notes if not note.category]
    remarks += subject.fit._estimate.remarks if isinstance(subject.fit, EstimateResults) else ()
    remarks += [f"No data can check: {'; '.join(untestable)}."] * bool(untestable)
    alerts = results._alerts()
    if failed := [name for name, result, _ in checks if result == _GRAVE]:
        alerts.append(f"These checks failed, in a way that may move the estimates: {'; '.join(failed)}.")
    if warned:
        alerts.append(f"The fit has {len(warned)} warning{'s' * (len(warned) > 1)}, listed under the checks.")
    of_checks: list[Element] = [Table("Checks of the assumptions", ("Check", "Result", "Finding"), checks, 2)]
    of_checks = of_checks if checks else []
    if any(result in (_GRAVE, _SLIGHT) for _, result, _ in checks):
        of_checks.append(Prose("A fit's diagnostics() says what to do about each check that fails.", "note"))
    of_checks += [Prose(f"Warning: {text}") for text in warned]
    of_checks += [Prose(_POINTER.sub("", text), "note") for text in remarks]

    usual = subject.fit._title + ", pooled over imputations" * subject.pooled
    title = usual if title is None else str(title)
    elements = [
        Prose(title, "title"),
        *(Prose(text, "alert") for text in alerts),
        *_section("Methods", [Prose(paragraph)]),
        *_section("Sample", of_flow + of_sample),
        *_section("Results", found.elements + figure),
        *_section("Accuracy of the proxies", of_proxies),
        *_section("Checks and warnings", of_checks),
        *_section("References", [Prose(text, "note") for text in references]),
    ]
    return Report(title, flow, table1, found.frame, accuracies, paragraph, references, elements)

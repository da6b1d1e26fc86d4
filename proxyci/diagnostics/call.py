"""The user's own call as Python source, so that advice can be that call with a change."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

_LINE = 74


def literal(value: object) -> str:
    """Write strings, numbers and their containers as source, with double quotes where they serve."""
    if isinstance(value, str):
        text = repr(str(value))
        return text if '"' in value or text[0] == '"' else f'"{text[1:-1]}"'
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{literal(key)}: {literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(literal, value)) + "," * (len(value) == 1) + ")"
    return "[" + ", ".join(map(literal, value)) + "]" if isinstance(value, list) else repr(value)


def _changed(given: dict[str, str], changes: Mapping[str, object]) -> dict[str, str]:
    """Set keywords, and take out those that are set to None."""
    merged = given | {key: literal(value) for key, value in changes.items()}
    return {key: text for key, text in merged.items() if changes.get(key, True) is not None}


@dataclass(frozen=True)
class Call:
    """The source of each argument of ``from_formula`` and of ``fit``. Without a formula, the rest is not known."""

    model: str
    built: dict[str, str] = field(default_factory=dict)
    fitted: dict[str, str] = field(default_factory=dict)

    def building(self, **changes: object) -> Call:
        """Change keywords of ``from_formula``."""
        return replace(self, built=_changed(self.built, changes))

    def fitting(self, **changes: object) -> Call:
        """Change keywords of ``fit``."""
        return replace(self, fitted=_changed(self.fitted, changes))

    def __str__(self) -> str:
        first = [self.built[key] for key in ("formula", "data") if key in self.built] or ["..."]
        rest = [f"{key}={text}" for key, text in self.built.items() if key not in ("formula", "data")]
        options = [self.fitted["method"]] if "method" in self.fitted else []
        options += [f"{key}={text}" for key, text in self.fitted.items() if key != "method"]
        head, tail = f"{self.model}.from_formula(", f").fit({', '.join(options)})"
        if len(short := head + ", ".join(first + rest) + tail) <= _LINE:
            return short
        return "\n".join([head, f"    {', '.join(first)},", *(f"    {line}," for line in rest), tail])

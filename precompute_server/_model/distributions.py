"""A parameter of the model: a number, the name of a hyper-parameter, or a distribution whose arguments are either."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from edge_agent._table.records import Floats
from firmware_bridge._intake import Section, suggest
from firmware_bridge._intake.sections import is_number

FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "normal": (("mean", "standard deviation"), stats.norm),
    "lognormal": (("median", "standard deviation of the log"), lambda median, s: stats.lognorm(s, scale=median)),
    "uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "triangular": (("low", "mode", "high"), lambda a, c, b: stats.triang(np.divide(c - a, b - a), a, b - a)),
    "weibull": (("scale", "shape"), lambda scale, shape: stats.weibull_min(shape, scale=scale)),
    "gamma": (("shape", "scale"), lambda shape, scale: stats.gamma(shape, scale=scale)),
    "beta": (("alpha", "beta"), stats.beta),
}


class Uncertain(NamedTuple):
    family: str
    """One of FAMILIES, or "" for a plain value."""
    arguments: tuple[float | str, ...]
    place: str = ""
    """Where in the model file it stands."""

    def draw(self, uniform: Floats, hypers: Mapping[str, Floats]) -> Floats:
        """Turn uniform draws into draws of this parameter. Raises ValueError for impossible arguments."""
        if not self.family:
            return np.broadcast_to(self._values(hypers)[0], uniform.shape).astype(float)
        with np.errstate(all="ignore"):
            draws: Floats = self.frozen(hypers).ppf(uniform)
        if not np.isfinite(draws).all():
            names = ", ".join(FAMILIES[self.family][0])
            raise ValueError(f"{self.place}: these are not a {self.family} distribution's [{names}]; correct them")
        return draws

    def frozen(self, hypers: Mapping[str, Floats]) -> Any:
        return FAMILIES[self.family][1](*self._values(hypers))

    def _values(self, hypers: Mapping[str, Floats]) -> list[float | Floats]:
        return [hypers[argument] if isinstance(argument, str) else argument for argument in self.arguments]


def read_uncertain(section: Section, key: str, hypers: Collection[str], default: float | None = None) -> Uncertain:
    value = section.raw(key, default)
    family, arguments = "", [value]
    if isinstance(value, dict):
        section.section(key).only(*FAMILIES)
        if len(value) != 1:
            raise section.error(key, "must name one distribution, as in { normal = [0.7, 0.1] }")
        [(family, arguments)] = value.items()
        names = FAMILIES[family][0]
        if not isinstance(arguments, list) or len(arguments) != len(names):
            raise section.error(key, f"write {{ {family} = [{', '.join(names)}] }}")
    for argument in arguments:
        if isinstance(argument, str) and argument not in hypers:
            cure = suggest(argument, hypers) if hypers else "write a number without quotes"
            raise section.error(key, f"{argument!r} is not defined under [hyper] before its use; {cure}")
        if not isinstance(argument, str) and not is_number(argument):
            raise section.error(
                key, "must be a number, a hyper-parameter or a distribution such as { normal = [1, 2] }"
            )
    return Uncertain(family, tuple(a if isinstance(a, str) else float(a) for a in arguments), f"{section.place}.{key}")

"""Beta distributions from what an engineer knows about a probability (Bartram and Mahadevan, section 3)."""

from statistics import NormalDist
from typing import NamedTuple

from scipy.special import betaincinv

from firmware_bridge._intake import Section

DEFAULT_CONFIDENCE = 0.95
MAX_COUNT = 1e12
COUNT_KEYS = ("trials", "failures", "survivors")
_FORMS = {
    "interval": ("confidence",),
    "bounds": (),
    "estimate": ("worth", "upper", "lower", "confidence"),
    "trials": ("failures", "survivors"),
    "beta": (),
}


class Beta(NamedTuple):
    alpha: float
    beta: float

    @property
    def mean(self) -> float:
        return self.alpha / (self.alpha + self.beta)

    @property
    def variance(self) -> float:
        return self.mean * self.flipped().mean / (self.alpha + self.beta + 1)

    def flipped(self) -> "Beta":
        return Beta(self.beta, self.alpha)

    def quantile(self, level: float) -> float:
        return float(betaincinv(self.alpha, self.beta, level))


def from_moments(mean: float, variance: float) -> Beta | None:
    """None if no Beta has these moments, as when the variance is only rounding error."""
    if not 1e-13 * min(mean, 1 - mean) ** 2 < variance < mean * (1 - mean):
        return None
    strength = mean * (1 - mean) / variance - 1
    return Beta(mean * strength, (1 - mean) * strength)


def read_counts(section: Section) -> tuple[float, float]:
    """Survivors and failures."""
    trials = section.number("trials", low=0, high=MAX_COUNT)
    if ("failures" in section) == ("survivors" in section):
        raise section.error("trials", "give either `failures` or `survivors` with it")
    if "failures" in section:
        failures = section.number("failures", low=0, high=trials)
        return trials - failures, failures
    survivors = section.number("survivors", low=0, high=trials)
    return survivors, trials - survivors


def read_prior(section: Section, of_working: bool) -> Beta:
    """The prior of the failure probability. `of_working`: the section's probabilities are reliabilities."""
    section.only(*_FORMS, *(key for keys in _FORMS.values() for key in keys))
    if not section.values:
        return Beta(1, 1)
    forms = [form for form in _FORMS if form in section]
    if len(forms) != 1:
        raise section.error("", f"give exactly one of: {', '.join(_FORMS)}")
    form = forms[0]
    section.only(form, *_FORMS[form])
    if form == "trials":
        survivors, failures = read_counts(section)
        return Beta(failures + 1, survivors + 1)
    prior = _stated(section, form)
    if prior is None:
        raise section.error(form, "fits no Beta distribution; narrow it, or raise `confidence`")
    return prior.flipped() if of_working else prior


def _stated(section: Section, form: str) -> Beta | None:
    if form == "beta":
        alpha, beta = section.numbers(form, 2)
        if not 1e-9 <= min(alpha, beta) <= max(alpha, beta) <= MAX_COUNT:
            raise section.error(form, f"give two numbers above zero and at most {MAX_COUNT:g}")
        return Beta(alpha, beta)
    z = NormalDist().inv_cdf((1 + section.number("confidence", DEFAULT_CONFIDENCE, 0.01, 0.999999)) / 2)
    if form == "estimate":
        return _around(section, z)
    low, high = section.interval(form)
    if low < 0 or high > 1:
        raise section.error(form, "must lie from 0 to 1; write 5 % as 0.05")
    # Bounds stand for a uniform distribution between them; an interval for a normal one (equations 16 and 17).
    variance = (high - low) ** 2 / 12 if form == "bounds" else ((high - low) / 2 / z) ** 2
    return from_moments((low + high) / 2, variance)


def _around(section: Section, z: float) -> Beta | None:
    mean = section.number("estimate", low=0, high=1)
    if not 1e-15 < mean < 1:
        raise section.error("estimate", "must be between 0 and 1; write a certainty as `probability`")
    widths = [key for key in ("worth", "upper", "lower") if key in section]
    if len(widths) > 1:
        raise section.error(widths[1], f"cannot go with `{widths[0]}`; keep one, or give an `interval`")
    if "upper" in section or "lower" in section:
        bound = section.number("upper", None, mean, 1) if "upper" in section else section.number("lower", None, 0, mean)
        return from_moments(mean, ((bound - mean) / z) ** 2)
    # A bare estimate is as good as having seen the rarer outcome once: 0.5 gives the uniform prior.
    worth = section.number("worth", min(1 / min(mean, 1 - mean), MAX_COUNT), 1e-3, MAX_COUNT)
    return Beta(mean * worth, (1 - mean) * worth)

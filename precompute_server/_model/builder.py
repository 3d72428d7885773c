"""Draw a model's trajectories and pre-compute their rate curves."""

import zlib
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.stats import qmc

from edge_agent._prognostics import forms
from edge_agent._prognostics.bank import TrajectoryBank, shuffled
from edge_agent._prognostics.network import Network
from edge_agent._table.records import Factor, Floats, Mechanism, Table, Term, Threshold
from edge_agent._table.validate import CDF_POINTS, validate
from firmware_bridge._errors import InputError
from precompute_server._model.accuracy import measure_accuracy
from precompute_server._model.cache import Cache
from precompute_server._model.curves import build_curve
from precompute_server._model.distributions import Uncertain
from precompute_server._model.spec import FactorSpec, MechanismSpec, Model

_TAIL = 1e-7
_LARGEST_AIRFRAME = 8


def compute_table(model: Model, cache: Cache | None = None) -> Table:
    """Raises InputError for a model whose numbers make no sense."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            table = _Builder(model, cache or Cache()).table()
            validate(table)
            _check_network(table)
            return replace(table, notes={**table.notes, "accuracy": measure_accuracy(model, table)})
    except ValueError as error:
        raise InputError(f"{model.file}: {error}") from None
    except FloatingPointError:
        raise InputError(
            f"{model.file}: a rate overflows within the factors' limits; check coefficients and units"
        ) from None


def _check_network(table: Table) -> None:
    try:
        Network(TrajectoryBank(table, 4))
    except ValueError:
        Network(TrajectoryBank(table, _LARGEST_AIRFRAME))


def _stratified(count: int, dimensions: int, name: str) -> Floats:
    """[dimension, draw]: Sobol points moved to the middles of their strata.

    Each name has its own scrambling and order, so one mechanism's draws are unrelated to another's, and do not change
    when the rest of the model does.
    """
    points = qmc.Sobol(dimensions, rng=zlib.crc32(name.encode())).random(count)
    uniform: Floats = ((np.floor(points * count) + 0.5) / count)[shuffled(count, name)].T
    return uniform


class _Builder:
    def __init__(self, model: Model, cache: Cache) -> None:
        self._model = model
        self._cache = cache
        self._hypers: dict[str, Floats] = {}
        for name, hyper in model.hypers.items():
            self._hypers[name] = self._draw(hyper, _stratified(model.draws, 1, f"hyper.{name}")[0])
        self._factors = {name: self._factor(spec) for name, spec in model.factors.items()}

    def table(self) -> Table:
        model = self._model
        mechanisms = tuple(map(self._mechanism, model.mechanisms))
        return Table(model.name, tuple(self._factors.values()), model.components, mechanisms, model.nodes, model.notes)

    def _draw(self, parameter: Uncertain, uniform: Floats, positive: bool = False) -> Floats:
        if parameter.family:
            problem = ("draws", *self._identity(parameter), uniform)
            draws = self._cache.get(problem, lambda: parameter.draw(uniform, self._hypers))
        else:
            draws = parameter.draw(uniform, self._hypers)
        if positive and draws.min() <= 0:
            raise ValueError(f"{parameter.place}: must stay above zero; use a positive number or a lognormal")
        return draws

    def _identity(self, parameter: Uncertain) -> list[object]:
        return [parameter.family, *(self._hypers[a] if isinstance(a, str) else a for a in parameter.arguments)]

    def _factor(self, spec: FactorSpec) -> Factor:
        draws = self._draw(spec.prior, _stratified(self._model.draws, 1, f"factors.{spec.name}")[0])
        if not spec.limits[0] <= np.median(draws) <= spec.limits[1]:
            raise ValueError(f"{spec.prior.place}: lies outside the factor's limits; widen them or move the prior")
        draws = np.clip(draws, *spec.limits)
        return Factor(
            spec.name, spec.unit, spec.limits, spec.epsilon, draws, spec.signals, spec.expected, spec.max_jump
        )

    def _mechanism(self, spec: MechanismSpec) -> Mechanism:
        uniform = iter(_stratified(self._model.draws, 5 + 2 * len(spec.terms), f"{spec.component}.{spec.name}"))
        toughness = next(uniform)  # One draw for both thresholds: a part that degrades late also fails late.
        degraded, failed = self._threshold(spec.degraded, toughness), self._threshold(spec.failed, toughness)
        pace = self._draw(spec.pace, next(uniform), positive=True)
        scatter = spec.scatter * special.ndtri(next(uniform))
        exponent = self._draw(spec.exponent, next(uniform), positive=True)
        start = self._draw(spec.start, next(uniform), positive=True)
        terms = []
        for term in spec.terms:
            scale, onset = self._draw(term.coefficient, next(uniform)), self._draw(term.onset, next(uniform))
            curve = build_curve(term.shape, self._factors[term.factor], scale, onset, self._cache)
            terms.append(Term(term.factor, curve, scale, onset))

        sign = 1.0 if spec.rising else -1.0
        first, middle, last = np.median([start, degraded.draws, failed.draws], axis=1)
        if not 0 < sign * (middle - first) <= sign * (last - first):
            order = "rise" if spec.rising else "fall"
            raise ValueError(f"{spec.failed.place}: start, degraded and failed must {order} in turn; check direction")
        log_rate = np.log(pace)
        if spec.pace_is_life:
            limit = forms.exposure_at(spec.form, sign, np.array([first]), exponent, np.array([last]))
            log_rate = exponent * np.log(limit / pace) - sum(self._usual_log_gain(term, spec) for term in terms)
        return Mechanism(
            component=spec.component,
            name=spec.name,
            form=spec.form,
            rising=spec.rising,
            log_rate=log_rate,
            exponent=exponent,
            terms=tuple(terms),
            start=start,
            scatter=scatter + 0.0,
            degraded=degraded,
            failed=failed,
            source=spec.source,
            **spec.matching,
        )

    def _usual_log_gain(self, term: Term, spec: MechanismSpec) -> Floats:
        reference = self._model.factors[term.factor].reference
        usual = np.median(self._factors[term.factor].draws) if reference is None else reference
        gain = term.curve.gain(term.scale, usual - term.onset)
        if gain.min() <= 0:
            raise ValueError(
                f"{spec.pace.place}: nothing wears at the reference {term.factor}; lower its onset or give a0"
            )
        return np.log(gain)

    def _threshold(self, level: Uncertain, uniform: Floats) -> Threshold:
        draws = self._draw(level, uniform)
        while not level.family and isinstance(level.arguments[0], str):
            level = self._model.hypers[level.arguments[0]]
        if not level.family:
            margin = 1e-9 * max(abs(float(draws[0])), 1e-9)
            return Threshold(draws, (draws[0] - margin, draws[0] + margin), np.linspace(0, 1, CDF_POINTS))
        levels, cdf = self._cache.get(("threshold", *self._identity(level)), lambda: self._tabulate(level))
        return Threshold(draws, (levels[0], levels[-1]), cdf)

    def _tabulate(self, level: Uncertain) -> Floats:
        distribution = level.frozen(self._hypers)
        levels = np.linspace(np.min(distribution.ppf(_TAIL)), np.max(distribution.isf(_TAIL)), CDF_POINTS)
        cdf = distribution.cdf(levels[:, None]).mean(axis=1)
        return np.array([levels, [0, *cdf[1:-1], 1]])

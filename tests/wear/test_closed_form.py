"""Every law and form through a table, against the formulas written out by hand."""

from math import exp, log

import numpy as np
import pytest
from scipy.optimize import brentq

from edge_agent._prognostics.signals import Level
from edge_agent._prognostics.wear import WearState
from tests.support.models import table_from

FACTORS = """
draws = 16
[factors.x]
prior = { normal = [50, 5] }
limits = [0, 100]
[factors.heat]
unit = "°C"
prior = { normal = [40, 5] }
limits = [-25, 125]
[components.part.mechanisms.wear]
"""


def heat(celsius):
    return exp(-0.6 / (8.62e-5 * (celsius + 273.15)))


HEATED = 'temperature = "heat"\nq = 0.6\n'
LAWS = {
    "electromigration": (
        HEATED + 'current_density = "x"\ncritical_density = 20\nr = 2',
        lambda x, c: max(x - 20, 0) ** 2 * heat(c),
    ),
    "stress_migration": (HEATED + 'stress = "x"\nr = 3', lambda x, c: x**3 * heat(c)),
    "dielectric_breakdown": (HEATED + 'field = "x"\ngamma = 0.05', lambda x, c: exp(0.05 * x) * heat(c)),
    "hot_carrier_injection": (HEATED + 'current = "x"\nr = 2.5', lambda x, c: x**2.5 * heat(c)),
    "corrosion": (HEATED + 'humidity = "x"\nb = 300', lambda x, c: exp(-300 / x) * heat(c)),
    "fatigue": ('stress = "x"\nelastic_range = 30\nr = 4', lambda x, c: max(x - 30, 0) ** 4),
    "creep": (HEATED + 'stress = "x"\nyield_stress = 10\nr = 3', lambda x, c: max(x - 10, 0) ** 3 * heat(c)),
    "thermal_expansion": (
        HEATED + "stress_free_temperature = 20\nr = 1.5",
        lambda x, c: max(c - 20, 0) ** 1.5 * heat(c),
    ),
}
FORMS = {
    "power": (3, lambda u, sign: 1 + sign * u**3),
    "exponential": (1, lambda u, sign: exp(sign * u)),
    "logarithmic": (1, lambda u, sign: 1 + sign * log(u + 1)),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("law", LAWS)
def test_random_profiles(law, form, sign):
    (keys, rate), (m, shape) = LAWS[law], FORMS[form]
    a0 = 1e-3**m / rate(50, 40)
    text = f'{FACTORS}law = "{law}"\n{keys}\na0 = {a0}\nform = "{form}"\nstart = 2\nfailed = {2 + sign * 0.6}\n'
    text += f'direction = "{"rising" if sign > 0 else "falling"}"\n' + ("m = 3" if form == "power" else "")
    limit = brentq(lambda u: shape(u, sign) - (1 + sign * 0.3), 0, 10)
    random = np.random.default_rng(1)
    for _ in range(5):
        rows = [(random.uniform(1, 100), random.uniform(-25, 125)) for _ in range(8)] + [(60, 70)]
        speeds = np.array([(a0 * rate(*row)) ** (1 / m) for row in rows])
        hours = random.uniform(0.1, 1, len(rows))
        hours *= 0.8 * limit / (hours @ speeds)
        wear = WearState(table_from(text), 4)
        for duration, (x, celsius) in zip(hours, rows, strict=True):
            rates = wear.advance(duration, {key: Level({"x": x, "heat": celsius}[key]) for key in wear.bank.gauges})
        assert wear.bank.condition(wear.exposure).mean() == pytest.approx(2 * shape(0.8 * limit, sign), rel=5e-5)
        median = wear.predictor.prognosis(wear.exposure, rates).system.life_hours[1]
        assert median == pytest.approx(0.2 * limit / speeds[-1], rel=1e-3)


def fatigue(extra=""):
    return WearState(table_from(f'{FACTORS}law = "fatigue"\n{LAWS["fatigue"][0]}\nfailed = 0.7\n{extra}'), 4)


def test_nothing_wears_below_the_onset():
    wear = fatigue("a0 = 1")
    assert not wear.advance(1e6, {"x": Level(29.999)}).any()
    assert wear.advance(0, {"x": Level(30.001)}).mean() == pytest.approx(0.001**4, rel=1e-6)


def test_a_life_in_hours_holds_at_the_reference_stress():
    wear = fatigue("life_hours = 250\nm = 2")
    rates = wear.bank.rates({"x": Level(50)})
    assert wear.predictor.prognosis(wear.exposure, rates).system.life_hours[1] == pytest.approx(250)


def test_spread_within_a_segment_wears_like_the_swings_it_stands_for():
    bank = fatigue("a0 = 1e-9").bank
    swings = (bank.rates({"x": Level(45)}) + bank.rates({"x": Level(65)})) / 2
    assert bank.rates({"x": Level(55, 10)}) == pytest.approx(swings)


def test_stress_beyond_the_table_is_held_at_the_edge_and_remembered():
    wear = fatigue("a0 = 1e-9")
    assert wear.advance(1, {"x": Level(150)}) == pytest.approx(wear.bank.rates({"x": Level(100)}))
    assert wear.beyond_table == {"x"}


def test_uncertain_coefficients_take_the_same_curves():
    certain = fatigue("a0 = 1e-9").bank
    text = f'{FACTORS}law = "fatigue"\nstress = "x"\nr = 4\nfailed = 0.7\n'
    text += "elastic_range = { uniform = [29.999, 30.001] }\n"
    uncertain = WearState(table_from(text + "a0 = 1e-9"), 4).bank
    for level in (Level(10), Level(35, 10), Level(60, 3), Level(150)):
        assert uncertain.rates({"x": level}) == pytest.approx(certain.rates({"x": level}), rel=1e-3)

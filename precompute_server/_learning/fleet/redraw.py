"""Put posterior draws into a mechanism of a table."""

from dataclasses import replace

import numpy as np
from scipy import special

from edge_agent._prognostics.bank import shuffled
from edge_agent._table.records import Curve, Floats, Mechanism, Term
from precompute_server._learning.fleet.explanations import Assessment
from precompute_server._learning.fleet.likelihood import OFFSET, NominalWear

_POOL = 8192


def pooled(assessment: Assessment, draws: dict[str, Floats]) -> tuple[Floats, list[str]]:
    """[draw, (mean, log scatter, extra)] in order of the mean, explanations in proportion; and each one's extra."""
    rows, extras = [], []
    for extra, share in assessment.mix().items():
        picks = np.linspace(0, len(draws[extra]) - 1, round(share * _POOL)).astype(int)
        rows.append(np.pad(draws[extra][picks], [(0, 0), (0, 3 - draws[extra].shape[1])]))
        extras += [extra] * len(picks)
    pool = np.concatenate(rows)
    order = np.argsort(pool[:, 0], kind="stable")
    return pool[order], [extras[index] for index in order]


def redrawn(assessment: Assessment, draws: dict[str, Floats]) -> Mechanism:
    """Each trajectory keeps its rank, and with it its dependence on whatever it shares with other mechanisms."""
    wear, mechanism = assessment.wear, assessment.wear.mechanism
    pool, pool_extras = pooled(assessment, draws)
    old = wear.draw_speeds()
    picks = (_ranks(old, "speed") * len(pool)).astype(int)
    means, log_scatters, values = pool[picks].T
    extras = np.array(pool_extras)[picks]
    terms = [
        _term(wear, extra, values * (extras == extra) * mechanism.exponent)
        for extra in assessment.mix()
        if extra not in ("", OFFSET)
    ]
    return replace(
        mechanism,
        log_rate=mechanism.log_rate + mechanism.exponent * (means - old),
        scatter=np.exp(log_scatters) * special.ndtri(_ranks(mechanism.scatter, "scatter")),
        terms=(*mechanism.terms, *terms),
        inspection_offset=mechanism.inspection_offset + float(np.mean(values * (extras == OFFSET))),
        learnt=True,
        source=f"learnt from {len(wear.lives)} parts; before that, {mechanism.source}",
    )


def _ranks(values: Floats, name: str) -> Floats:
    order = np.lexsort((shuffled(len(values), name), np.round(values, 9)))
    return (np.argsort(order) + 0.5) / len(values)


def _term(wear: NominalWear, factor: str, scale: Floats) -> Term:
    """Exponential over the range that the fleet has seen, and level beyond it."""
    centre, spread = wear.centre_and_spread(factor)
    seen = np.clip(wear.stress(factor)[0], *wear.factors[factor].limits)
    grid = np.array([np.nanmin(seen), np.nanmax(seen)]) - centre
    return Term(factor, Curve(False, grid, grid), scale / spread, np.full(len(scale), centre))

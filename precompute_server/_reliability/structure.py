"""Causal structure from health records, by pyAgrum's constraint-based search (MIIC)."""

import tempfile
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from firmware_bridge._errors import InputError, RotorwatchError
from firmware_bridge._intake import column_key, printable, suggest
from precompute_server._reliability.records import Records

Arc = tuple[str, str]


def read_arc(records: Records, flag: str, text: str) -> Arc:
    """`A:B`, where a name may itself hold a colon."""
    names = {column_key(name): name for name in (*records.columns, *records.left_out)}
    for at in (at for at, character in enumerate(text) if character == ":"):
        cause, effect = names.get(column_key(text[:at])), names.get(column_key(text[at + 1 :]))
        if cause and effect and cause != effect:
            for name in (cause, effect):
                if name in records.left_out and flag == "--require":
                    raise InputError(f"{flag} {text}: {name!r} {records.left_out[name]}; leave this arc out")
            return cause, effect
    unknown = [word for word in text.split(":") if column_key(word) not in names]
    cure = f"; {suggest(unknown[0], records.columns)}" if unknown else ""
    raise InputError(f"{flag} {printable(text, 80)}: give two columns of {records.source} as CAUSE:EFFECT{cure}")


def learn_structure(records: Records, required: Sequence[Arc] = (), forbidden: Sequence[Arc] = ()) -> dict[str, Any]:
    """`arcs` run from cause to effect. For `undirected` pairs the records cannot tell which is which."""
    for cause, effect in required:
        if (cause, effect) in forbidden:
            raise InputError(f"{cause}:{effect} is both required and forbidden; drop one")
    try:
        TopologicalSorter({effect: [a for a, b in required if b == effect] for _, effect in required}).prepare()
    except CycleError as error:
        raise InputError(f"--require: {' -> '.join(error.args[1])} is a loop; drop one of its arcs") from None
    arcs, edges = _search(records, required, [arc for arc in forbidden if set(arc) <= set(records.columns)])
    # A link that may not run one way runs the other.
    for pair in list(edges):
        if len(allowed := {pair, (pair[1], pair[0])}.difference(forbidden)) < 2:
            edges.remove(pair)
            arcs |= allowed
    if not arcs.issuperset(required) or not arcs.isdisjoint(forbidden):
        raise RotorwatchError("pyAgrum did not keep to the required and forbidden arcs; try with fewer of them")
    return {
        "arcs": sorted(map(list, arcs)),
        "undirected": sorted(map(sorted, edges)),
        "columns": list(records.columns),
        "rows": len(next(iter(records.columns.values()))),
        "incomplete_rows": records.incomplete_rows,
        "binned": records.binned,
        "left_out": records.left_out,
    }


def _search(records: Records, required: Sequence[Arc], forbidden: Sequence[Arc]) -> tuple[set[Arc], set[Arc]]:
    try:
        import pyagrum
    except ImportError:
        raise RotorwatchError("this needs pyAgrum; install the `causal` extra: pip install '.[causal]'") from None
    library: Any = pyagrum
    # Sorted, so that the order of the columns cannot break ties. Its parser sees only names and states of our making.
    names = sorted(records.columns)
    aliases = {name: f"v{index}" for index, name in enumerate(names)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records.csv")
        with path.open("w", encoding="ascii") as file:
            print(*aliases.values(), sep=",", file=file)
            for row in zip(*(records.columns[name] for name in names), strict=True):
                print(",".join(f"s{state}" for state in row), file=file)
        try:
            # The learner's own setting is not enough: the search starts a pool of threads for each tiny test.
            library.setNumberOfThreads(1)
            learner = library.BNLearner(str(path))
            learner.setNumberOfThreads(1)
            learner.useMIIC()
            for cause, effect in required:
                learner.addMandatoryArc(aliases[cause], aliases[effect])
            for cause, effect in forbidden:
                learner.addForbiddenArc(aliases[cause], aliases[effect])
            graph = learner.learnPDAG()
        except library.GumException as error:
            raise RotorwatchError(f"{records.source}: the search failed ({error}); try fewer columns") from None
    return {(names[a], names[b]) for a, b in graph.arcs()}, {(names[a], names[b]) for a, b in graph.edges()}

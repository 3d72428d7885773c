"""The payloads' JSON Schema, for subscribers in other languages. `make schema` writes it to docs/schema.json."""

import json
from typing import Any

import msgspec

from edge_agent._schema.messages import MESSAGES, Record


def json_schema() -> dict[str, Any]:
    references, definitions = msgspec.json.schema_components([*MESSAGES.values(), Record])
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "Rotorwatch payloads",
        "description": "A topic under rotorwatch/v1/VEHICLE/ has the definition of its name. Fields may be added.",
        "anyOf": list(references[: len(MESSAGES)]),
        "$defs": definitions,
    }


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=1))

"""Learn a population of parts, from a degradation test (`fit`) or from the fleet's history (`learn`)."""

"""Reliability from mixed evidence: priors, cases, tests at every level, and the fleet's own flights."""

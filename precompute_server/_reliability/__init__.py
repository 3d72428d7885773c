"""Reliability of any system: fault trees and Bayesian networks, from priors, tests, cases and flights; and `ctbn`."""

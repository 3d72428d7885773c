"""Diagnosis and prognosis with the continuous-time Bayesian network of a D-matrix."""

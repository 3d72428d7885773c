"""The ground station's page, its JSON API and its metrics."""

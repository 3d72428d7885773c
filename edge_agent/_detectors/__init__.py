"""One module for each detector. `core` is what they build on, and `estimators` holds their mathematics."""

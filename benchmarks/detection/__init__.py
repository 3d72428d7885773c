"""The detection scorecard: every labelled flight through the real pipeline, on default settings.

python -m benchmarks.detection [--flights FOLDER] [SECTION...]
"""

"""Signal processing for the detectors: values in, estimates out."""

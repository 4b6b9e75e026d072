"""Many inputs: finding, naming, fingerprints, the run record and status."""

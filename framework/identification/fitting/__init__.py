"""The model of one output, fitted to a record. Time is counted in samples."""

"""The accuracy sweeps of tests/accuracy, at full length."""

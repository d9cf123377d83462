"""Methods for sums of norms."""

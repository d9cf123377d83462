"""Methods for bounds, inequalities and outliers."""

"""What it means to be solved: one file for each kind of problem."""

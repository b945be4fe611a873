"""Linear models trained by compiled solvers."""

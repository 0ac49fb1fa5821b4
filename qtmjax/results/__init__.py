"""The Pareto front, its files, its plots and its table."""

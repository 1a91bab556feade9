"""Monte Carlo errors of series, and when they cannot be trusted."""

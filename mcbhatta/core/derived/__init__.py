"""What is built on the estimators: regrets, regions, distances and mixtures."""

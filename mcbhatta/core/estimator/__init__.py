"""The Bayes estimators, from draws of p."""

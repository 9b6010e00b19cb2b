"""Surrogates of the response, with scikit-learn's estimator interface."""

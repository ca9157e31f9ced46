"""Covariance estimators, one a file, and the machinery that they share."""

"""What the covariance estimators share."""

"""Measures imputation methods and travel-time estimators on the user's own data."""

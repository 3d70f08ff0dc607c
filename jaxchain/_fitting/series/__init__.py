"""Fitting a model to observed time series."""

"""Time stamps, and the labels of pandas and xarray objects."""

"""The basis of `fit_model`: columns that the user computes from parameters."""

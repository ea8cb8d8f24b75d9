"""The estimators. All of them correct the same observer, and `base` drives all of them."""

"""The estimators that fill missing cells."""

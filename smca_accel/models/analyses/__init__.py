"""The analyses, with one module for each family of estimators."""

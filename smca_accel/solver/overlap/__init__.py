"""The half-step for groups that overlap or are nested."""

"""The experiments of the five papers, one command each. See docs/experiments.md."""

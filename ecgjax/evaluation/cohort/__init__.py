"""Scoring an outcome study, and the tables and plots of its report."""

"""Answers from a finished fit."""

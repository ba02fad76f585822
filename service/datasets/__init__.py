"""Data sets: tables that are stored once and fitted many times."""

"""A fit for people to read: CSV, plots and the report. The service and `tvcm fit` both use these."""

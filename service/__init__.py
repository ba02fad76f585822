"""HTTP, file readers, plots and the `tvcm` command."""

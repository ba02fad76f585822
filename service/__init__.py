"""HTTP, file readers, plots and the `tvcm` command. The routes and the command are public; the modules are not."""

"""The `/v1/fits` resource."""

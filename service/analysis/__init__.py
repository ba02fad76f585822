"""The questions that a finished fit answers over HTTP."""

"""Writing results safely, and reading them back to carry on."""

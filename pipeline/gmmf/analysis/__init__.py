"""Everything that is computed from a result: the posterior, diagnostics, plots, the report and exports."""

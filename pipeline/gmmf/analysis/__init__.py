"""What an analyst does with a result: the `.gmmf` accessor, metrics, plots and the report."""

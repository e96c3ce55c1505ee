"""What users read: posteriors and predictions, with their laws, draws and averages."""

"""What would be detected: volumes, counts, mock catalogues and predictions for tables."""

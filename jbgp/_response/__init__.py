"""What a response is, and how it depends on its linear predictor η. No other folder knows one kind from another."""

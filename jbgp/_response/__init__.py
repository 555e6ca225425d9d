"""How a response depends on its linear predictor η. No other folder knows a link or a density."""

"""Effects, fitted values and forecasts."""

"""What a series remembers of its past. No other folder knows how a state is coded, or how many there are."""

"""What a method found, and its error bars. Numbers only."""

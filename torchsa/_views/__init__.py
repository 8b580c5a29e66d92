"""Ways to show a result. Nothing numerical imports them."""

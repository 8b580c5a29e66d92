"""What builds the manual. None of it is part of the package."""

"""Points in the unit cube, made by index so that any worker can make any range."""

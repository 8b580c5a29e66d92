"""The result type, its error bars and its views."""

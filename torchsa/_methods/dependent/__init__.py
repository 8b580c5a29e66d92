"""Methods that are right for dependent factors: they redraw some, given the others."""

"""The public objects, each of which holds a plain inner one."""

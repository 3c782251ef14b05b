"""How the files of earlier releases differ, and which of their runs were wrong."""

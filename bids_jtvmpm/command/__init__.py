"""The command line: its arguments, and what the terminal shows."""

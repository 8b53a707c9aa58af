"""The tracker: a synchronous core that decides, and the shell that serves it."""

"""The tracker's sockets and clock: a thin shell that feeds the desk and sends what it says."""

"""`--emulate`: every host in a network namespace of its own, on a line that the kernel shapes."""

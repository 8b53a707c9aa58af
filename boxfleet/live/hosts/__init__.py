"""`--hosts`: a live run on machines that the system's ssh can reach."""

"""Two tracker processes on a real etcd, under load, and how long each fault keeps viewers off the boxes."""

"""Several trackers on one etcd: which is active, and what it hands on. Imported only with --etcd."""

"""Settings, members, running and resuming them, and the cluster."""

"""What the services and the workers have in common. It imports neither."""

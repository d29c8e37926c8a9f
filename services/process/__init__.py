"""One running process: it starts the services that it was asked for, and reports on its health."""

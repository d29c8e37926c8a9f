"""What operators do and look up, whether by console, API or command."""

"""The arq worker, its jobs and its schedules."""
